#include "fuse/client/read/reader.h"

#include "fuse/client/read/internal.h"
#include "fuse/client/write/file.h"

struct reader *reader_new(struct core *core, struct chunks *chunks, struct meta *meta,
                          struct writer *writer)
{
    struct reader *reader = g_new(struct reader, 1);
    *reader = (struct reader){core, chunks, meta, writer,
                              .files = g_hash_table_new(g_int64_hash, g_int64_equal)};
    admission_init(&reader->admission);
    return reader;
}

void reader_free(struct reader *reader)
{
    g_hash_table_destroy(reader->files);
    small_files_free(&reader->small_files);
    g_free(reader);
}

struct read_file *read_file_ref(struct read_file *file)
{
    file->references++;
    return file;
}

void read_file_unref(struct reader *reader, struct read_file *file)
{
    if (--file->references)
        return;
    g_hash_table_remove(reader->files, &file->node->ino);
    g_clear_pointer(&file->grants, g_tree_unref);
    file_unref(reader->writer, file->writes);
    g_free(file);
}

struct read_handle *reader_open(struct reader *reader, const struct write_handle *writes)
{
    struct node *node = file_node(write_handle_file(writes));
    struct read_file *file = g_hash_table_lookup(reader->files, &node->ino);
    if (!file) {
        file = g_new(struct read_file, 1);
        *file =
            (struct read_file){.writes = file_ref(write_handle_file(writes)),
                               .node = node,
                               .grants = small_files_take_grants(&reader->small_files, node->ino)};
        g_hash_table_insert(reader->files, &node->ino, file);
    }
    struct read_handle *handle = g_new(struct read_handle, 1);
    *handle = (struct read_handle){.file = read_file_ref(file), .writes = writes};
    return handle;
}

void reader_close(struct reader *reader, struct read_handle *handle)
{
    read_file_unref(reader, handle->file);
    g_free(handle);
}
