/* The floor: forward PORT NEXT_PORT passes datagrams between two loopback ports, and codes nothing. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BURST = 64, LONGEST = 2048 };

static int near, far;
static _Atomic in_port_t client; /* the port that last sent, which is where answers go */

static struct sockaddr_in loopback(in_port_t port) {
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = port, .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static int open_socket(void) {
    int fd = socket(AF_INET, SOCK_DGRAM, 0), bytes = 4 << 20;
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &bytes, sizeof bytes);
    setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
    return fd;
}

static void *pump(void *returning) {
    char buffers[BURST][LONGEST];
    struct iovec room[BURST], filled[BURST];
    struct mmsghdr in[BURST] = {0}, out[BURST] = {0};
    struct sockaddr_in peer;
    for (int i = 0; i < BURST; i++) {
        room[i] = filled[i] = (struct iovec){buffers[i], LONGEST};
        in[i].msg_hdr = (struct msghdr){.msg_iov = &room[i], .msg_iovlen = 1};
        out[i].msg_hdr = (struct msghdr){.msg_iov = &filled[i], .msg_iovlen = 1};
        struct msghdr *named = returning ? &out[i].msg_hdr : &in[0].msg_hdr;
        named->msg_name = &peer;
        named->msg_namelen = sizeof peer;
    }
    for (;;) {
        int count = recvmmsg(returning ? far : near, in, BURST, MSG_WAITFORONE, NULL);
        if (count <= 0) continue;
        if (returning) peer = loopback(client);
        else client = peer.sin_port;
        for (int i = 0; i < count; i++) filled[i].iov_len = in[i].msg_len;
        for (int done = 0; done < count;) {
            int sent = sendmmsg(returning ? near : far, out + done, count - done, 0);
            done += sent > 0 ? sent : 1;
        }
    }
    return NULL;
}

int main(int count, char **arguments) {
    if (count != 3) return fputs("usage: forward PORT NEXT_PORT\n", stderr), 2;
    struct sockaddr_in here = loopback(htons(atoi(arguments[1]))), next = loopback(htons(atoi(arguments[2])));
    pthread_t back;
    near = open_socket();
    far = open_socket();
    if (connect(far, (void *)&next, sizeof next) || bind(near, (void *)&here, sizeof here))
        return perror("forward"), 1;
    if (pthread_create(&back, NULL, pump, &back)) return fputs("forward: no thread\n", stderr), 1;
    pump(NULL);
}
