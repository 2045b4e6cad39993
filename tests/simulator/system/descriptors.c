/* The calls on open files. */
#include "tests/simulator/system/descriptors.h"

#include <fcntl.h>
#include <string.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/uio.h>

#include "tests/simulator/system/own.h"
#include "tests/simulator/world/node.h"
#include "tests/simulator/world/trace.h"

enum {
    FIRST_FD = 3
};

int descriptor_new(struct inode *inode, int flags)
{
    GPtrArray *table = inode->drive->descriptors;
    guint slot;
    if (!g_ptr_array_find(table, NULL, &slot)) {
        slot = table->len;
        g_ptr_array_add(table, NULL);
    }
    table->pdata[slot] =
        g_memdup2(&(struct descriptor){inode, flags, 0}, sizeof(struct descriptor));
    inode_use(inode, 1, 0);
    return FIRST_FD + (int)slot;
}

struct descriptor *descriptor_get(int fd)
{
    GPtrArray *table = node_current()->drive->descriptors;
    guint slot = (guint)(fd - FIRST_FD);
    REQUIRE(slot < table->len && table->pdata[slot], "descriptor",
            "%s uses descriptor %d, which is not open", node_current()->name, fd);
    return table->pdata[slot];
}

int OWN(close)(int fd)
{
    g_autofree struct descriptor *descriptor = descriptor_get(fd);
    node_current()->drive->descriptors->pdata[fd - FIRST_FD] = NULL;
    inode_use(descriptor->inode, -1, 0);
    return 0;
}

ssize_t OWN(pread64)(int fd, void *buffer, size_t length, off_t offset)
{
    inode_lag(descriptor_get(fd)->inode);
    int code = drive_access(node_current()->drive, false);
    const struct inode *file = descriptor_get(fd)->inode;
    if (code || (uint64_t)offset >= file->size)
        return own_result(code);
    length = MIN(length, file->size - (uint64_t)offset);
    memcpy(buffer, file->data + offset, length);
    return (ssize_t)length;
}
OWN_ALSO(pread, pread64);

ssize_t OWN(pwrite64)(int fd, const void *data, size_t length, off_t offset)
{
    const struct descriptor *descriptor = descriptor_get(fd);
    int code = (descriptor->flags & O_ACCMODE) == O_RDONLY
                   ? -EBADF
                   : file_write(descriptor->inode, (uint64_t)offset, data, length,
                                descriptor->flags & O_DSYNC);
    return own_result(code ? code : (long)length);
}
OWN_ALSO(pwrite, pwrite64);

static ssize_t advance(int fd, ssize_t done)
{
    descriptor_get(fd)->offset += (uint64_t)MAX(done, 0);
    return done;
}

ssize_t OWN(read)(int fd, void *buffer, size_t length)
{
    return advance(fd, OWN(pread64)(fd, buffer, length, (off_t)descriptor_get(fd)->offset));
}

ssize_t OWN(write)(int fd, const void *data, size_t length)
{
    return advance(fd, OWN(pwrite64)(fd, data, length, (off_t)descriptor_get(fd)->offset));
}

ssize_t OWN(pwritev64)(int fd, const struct iovec *pieces, int count, off_t offset)
{
    g_autoptr(GString) all = g_string_new(NULL);
    for (int i = 0; i < count; i++)
        g_string_append_len(all, pieces[i].iov_base, (gssize)pieces[i].iov_len);
    return OWN(pwrite64)(fd, all->str, all->len, offset);
}
OWN_ALSO(pwritev, pwritev64);

ssize_t OWN(writev)(int fd, const struct iovec *pieces, int count)
{
    return advance(fd, OWN(pwritev64)(fd, pieces, count, (off_t)descriptor_get(fd)->offset));
}

off_t OWN(lseek64)(int fd, off_t offset, int whence)
{
    struct descriptor *descriptor = descriptor_get(fd);
    if (whence != SEEK_SET)
        offset += (off_t)(whence == SEEK_END ? descriptor->inode->size : descriptor->offset);
    descriptor->offset = (uint64_t)offset;
    return offset;
}
OWN_ALSO(lseek, lseek64);

int OWN(fsync)(int fd)
{
    struct inode *inode = descriptor_get(fd)->inode;
    return (int)own_result(inode->names ? folder_sync(inode) : file_flush(inode));
}
OWN_ALSO(fdatasync, fsync);

int OWN(ftruncate64)(int fd, off_t size)
{
    int code = drive_access(node_current()->drive, false);
    if (code == 0)
        file_resize(descriptor_get(fd)->inode, (uint64_t)size);
    return (int)own_result(code);
}
OWN_ALSO(ftruncate, ftruncate64);

int OWN(fallocate64)(int fd, int mode, off_t offset, off_t length)
{
    REQUIRE(!(mode & ~FALLOC_FL_KEEP_SIZE), "unsupported", "fallocate with mode %#x", mode);
    struct inode *file = descriptor_get(fd)->inode;
    uint64_t end = (uint64_t)(offset + length);
    int code = file_reserve(file, end);
    if (code == 0 && mode == 0 && end > file->size)
        file_resize(file, end);
    return (int)own_result(code);
}

int OWN(posix_fallocate64)(int fd, off_t offset, off_t length)
{
    return OWN(fallocate64)(fd, 0, offset, length) ? errno : 0;
}

int OWN(posix_fadvise64)(int fd, off_t offset, off_t length, int advice)
{
    if (advice == POSIX_FADV_DONTNEED)
        file_drop_cache(descriptor_get(fd)->inode);
    return 0;
}

int OWN(fcntl64)(int fd, int command, long argument)
{
    struct descriptor *descriptor = descriptor_get(fd);
    switch (command) {
    case F_DUPFD_CLOEXEC:
        return descriptor_new(descriptor->inode, descriptor->flags);
    case F_GETFL:
        return descriptor->flags;
    case F_SETFL:
        if (argument & O_DIRECT)
            file_drop_cache(descriptor->inode);
        return 0;
    case F_GETFD:
    case F_SETFD:
    case F_SETLK: /* a node has one process, so a lock is always free */
    case F_SETLKW:
        return 0;
    default:
        run_fail("unsupported", "fcntl with command %d", command);
    }
}
OWN_ALSO(fcntl, fcntl64);

void inode_describe(const struct inode *inode, struct stat *status)
{
    *status = (struct stat){.st_dev = 1,
                            .st_ino = inode->number,
                            .st_mode = inode->names ? S_IFDIR | 0700 : S_IFREG | 0600,
                            .st_nlink = 1,
                            .st_size = (off_t)inode->size,
                            .st_blksize = DRIVE_BLOCK,
                            .st_blocks = (blkcnt_t)(inode->charged / 512)};
}

int OWN(fstat64)(int fd, struct stat *status)
{
    inode_describe(descriptor_get(fd)->inode, status);
    return 0;
}
OWN_ALSO(fstat, fstat64);

int OWN(__fxstat)(int version, int fd, struct stat *status)
{
    return OWN(fstat64)(fd, status);
}

int OWN(fstatvfs64)(int fd, struct statvfs *space)
{
    const struct drive *drive = descriptor_get(fd)->inode->drive;
    *space = (struct statvfs){.f_bsize = DRIVE_BLOCK,
                              .f_frsize = DRIVE_BLOCK,
                              .f_blocks = drive->capacity / DRIVE_BLOCK,
                              .f_bfree = drive_free_bytes(drive) / DRIVE_BLOCK,
                              .f_bavail = drive_free_bytes(drive) / DRIVE_BLOCK};
    return 0;
}

int OWN(fstatfs)(int fd, struct statfs *space)
{
    *space = (struct statfs){0};
    return 0;
}

/* LMDB writes through a mapping only to its table of readers, which need not survive. */
void *OWN(mmap64)(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    return file_map(descriptor_get(fd)->inode) + offset;
}
OWN_ALSO(mmap, mmap64);

OWN_AS_NOTHING(munmap)
OWN_AS_NOTHING(msync)
OWN_AS_NOTHING(madvise)
OWN_AS_NOTHING(flock)
OWN_AS_NOTHING(fchmod)
OWN_AS_NOTHING(sync_file_range) /* it promises nothing */
