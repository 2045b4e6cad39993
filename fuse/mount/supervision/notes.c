#include "fuse/mount/supervision/notes.h"

#include <glib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

union rights {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(int))];
};

bool note_send(int socket, enum note_kind kind, int32_t number, const char *text, int fd)
{
    struct note note = {kind, number, ""};
    g_strlcpy(note.text, text ? text : "", sizeof note.text);
    struct iovec part = {&note, offsetof(struct note, text) + strlen(note.text)};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
    union rights rights = {.room = ""};
    if (fd >= 0) {
        rights.header = (struct cmsghdr){
            .cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(rights.room + CMSG_LEN(0), &fd, sizeof fd);
        message.msg_control = &rights;
        message.msg_controllen = sizeof rights;
    }
    return sendmsg(socket, &message, MSG_NOSIGNAL | MSG_DONTWAIT) >= 0;
}

bool note_receive(int socket, struct note *note, int *fd)
{
    union rights rights;
    struct iovec part = {note, sizeof *note - 1};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
    if (fd) {
        *fd = -1;
        message.msg_control = &rights;
        message.msg_controllen = CMSG_LEN(sizeof *fd);
    }
    ssize_t length;
    /* One that has hung up without reading all of ours may have left notes all the same. */
    do
        length = recvmsg(socket, &message, MSG_CMSG_CLOEXEC);
    while (length < 0 && (errno == EINTR || errno == ECONNRESET));
    if (length >= 0 && fd && message.msg_controllen >= CMSG_LEN(sizeof *fd))
        memcpy(fd, rights.room + CMSG_LEN(0), sizeof *fd);
    if (length < (ssize_t)offsetof(struct note, text)) {
        if (fd && *fd >= 0)
            close(*fd);
        return false;
    }
    ((char *)note)[length] = '\0';
    return true;
}
