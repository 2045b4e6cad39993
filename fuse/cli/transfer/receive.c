#include "fuse/cli/transfer/receive.h"

#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "fuse/cli/transfer/digest.h"

enum {
    READ_BYTES = 1 << 20
};

struct receiver {
    struct transfer *transfer;
    struct reception *reception;
    struct handle *handle;
    EVP_MD_CTX *sum;
    uint64_t offset;
    int code; /* of writing */
    struct error *error;
};

static int write_out(struct receiver *receiver, const uint8_t *data, size_t length)
{
    int fd = receiver->reception->fd;
    for (size_t done = 0; done < length;) {
        ssize_t written =
            receiver->reception->mode == RECEIVE_FILE
                ? pwrite(fd, data + done, length - done, (off_t)(receiver->offset + done))
                : write(fd, data + done, length - done);
        if (written < 0 && errno == EAGAIN)
            poll(&(struct pollfd){fd, POLLOUT, 0}, 1, -1);
        else if (written < 0 && errno != EINTR)
            return transfer_local_error(receiver->error, "writing");
        done += (size_t)MAX(written, 0);
        if (done < length && transfer_is_stopping(receiver->transfer))
            return -EINTR;
    }
    return 0;
}

static void deliver(void *context, const struct read_result *result)
{
    const struct iovec *pieces = result->parts;
    struct receiver *receiver = context;
    struct monitor *monitor = &receiver->transfer->monitor;
    bool checking = receiver->reception->mode == RECEIVE_CHECK;
    for (int i = 0; i < result->count && receiver->code == 0; i++) {
        digest_add(receiver->sum, pieces[i].iov_base, pieces[i].iov_len);
        if (!checking)
            receiver->code = write_out(receiver, pieces[i].iov_base, pieces[i].iov_len);
        receiver->offset += pieces[i].iov_len;
        *(checking ? &monitor->checked : &monitor->moved) += pieces[i].iov_len;
    }
}

static int read_up_to(struct receiver *receiver, uint64_t end)
{
    struct transfer *transfer = receiver->transfer;
    while (receiver->offset < end) {
        const struct read_request request = {receiver->offset,
                                             MIN(end - receiver->offset, READ_BYTES), .once = true,
                                             .deliver = deliver, .context = receiver};
        int code = transfer_is_stopping(transfer) ? -EINTR
                                                  : client_read(transfer->client, CALLER(transfer),
                                                                receiver->handle, &request);
        if (code < 0 || receiver->code < 0)
            return code < 0 ? code : receiver->code;
        if (receiver->offset != request.offset + request.length)
            return -EAGAIN;
    }
    return 0;
}

/* Moves `*offset` on to the next data or hole, within the size that the file had. */
static int seek(struct receiver *receiver, bool hole, uint64_t *offset)
{
    struct transfer *transfer = receiver->transfer;
    uint64_t size = receiver->reception->attr.size;
    int code = client_seek(transfer->client, CALLER(transfer), receiver->handle, hole, offset);
    *offset = code == -ENXIO ? size : MIN(*offset, size);
    return code == -ENXIO ? 0 : code;
}

static int read_all(struct receiver *receiver)
{
    const struct reception *reception = receiver->reception;
    uint64_t size = reception->attr.size;
    if (reception->mode == RECEIVE_STREAM || reception->attr.allocated == size)
        return read_up_to(receiver, size);
    int code = 0;
    while (code == 0 && receiver->offset < size) {
        uint64_t at = receiver->offset;
        code = seek(receiver, false, &at);
        if (code == 0)
            code = digest_add_zeros(receiver->sum, at - receiver->offset, receiver->transfer);
        receiver->offset = at;
        if (code == 0)
            code = seek(receiver, true, &at);
        if (code == 0)
            code = read_up_to(receiver, at);
    }
    if (code == 0 && reception->mode == RECEIVE_FILE && ftruncate(reception->fd, (off_t)size) < 0)
        return transfer_local_error(receiver->error, "writing");
    return code;
}

static int receive_open(struct receiver *receiver, uint64_t ino)
{
    struct transfer *transfer = receiver->transfer;
    struct reception *reception = receiver->reception;
    struct client_stat stat;
    int code = client_getattr(transfer->client, CALLER(transfer), ino, &stat);
    if (code < 0)
        return code;
    reception->attr = stat.attr;
    struct file_digest stored;
    reception->verified = client_digest(transfer->client, &stat.attr, &stored);

    receiver->sum = digest_begin();
    code = read_all(receiver);
    reception->digest = digest_end(receiver->sum);
    /* A file that shrinks under a read can make that fail. */
    if (receiver->code < 0 || (code < 0 && code != -EIO))
        return code;
    int asked = client_getattr(transfer->client, CALLER(transfer), ino, &stat);
    if (asked == 0 && stat.attr.data_version != reception->attr.data_version)
        return -EAGAIN;
    if (code < 0 || asked < 0)
        return code < 0 ? code : asked;
    if (!reception->verified || memcmp(&stored, &reception->digest, sizeof stored) == 0)
        return 0;
    return error_set(receiver->error, -E_DAMAGED,
                     "its bytes have the SHA-256 %s, but it was uploaded with %s; run `gfsfs "
                     "fsck`, and upload it again",
                     digest_text(&reception->digest).text, digest_text(&stored).text);
}

int receive_file(struct transfer *transfer, uint64_t ino, struct reception *reception,
                 struct error *error)
{
    struct receiver receiver = {.transfer = transfer, .reception = reception, .error = error};
    int code = client_open(transfer->client, CALLER(transfer), ino, &(struct open_mode){0},
                           &receiver.handle);
    if (code < 0)
        return code;
    code = receive_open(&receiver, ino);
    client_release(transfer->client, receiver.handle);
    return code;
}
