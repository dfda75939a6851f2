/* Preloaded, it stands for a kernel that refuses the offload which REFUSE names. */
#define _GNU_SOURCE
#include <asm/ioctl.h>
#include <dlfcn.h>
#include <errno.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>

int ioctl(int fd, unsigned long request, void *argument) {
    if (request == TUNSETOFFLOAD && !strcmp(getenv("REFUSE"), "all")) return errno = EINVAL, -1;
    return ((int (*)(int, unsigned long, void *))dlsym(RTLD_NEXT, "ioctl"))(fd, request, argument);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    const struct virtio_net_hdr *offload = parts[0].iov_base;
    if (parts[0].iov_len == sizeof *offload && offload->gso_type && !strcmp(getenv("REFUSE"), "trains")) return errno = EINVAL, -1;
    return ((ssize_t(*)(int, const struct iovec *, int))dlsym(RTLD_NEXT, "writev"))(fd, parts, count);
}
