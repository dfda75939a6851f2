/* Seals and opens packets with OpenSSL's AES-GCM or ChaCha20-Poly1305. For binding.c, which gives these to the engine. */
#ifndef RELAYD_ENGINE_CIPHER_H
#define RELAYD_ENGINE_CIPHER_H

#include <sys/auxv.h>

#include "../libcrypto.h"
#include "engine.h"

/* GCM needs carry-less multiplication too. */
static bool has_aes_instructions(void) {
#if defined(__x86_64__) || defined(__i386__)
    return __builtin_cpu_supports("aes") && __builtin_cpu_supports("pclmul");
#elif defined(__aarch64__)
    return (getauxval(AT_HWCAP) & (HWCAP_AES | HWCAP_PMULL)) == (HWCAP_AES | HWCAP_PMULL);
#elif defined(__arm__)
    return (getauxval(AT_HWCAP2) & 3) == 3; /* the same two, which glibc does not name here */
#else
    return false;
#endif
}

static void *new_cipher(const char *key, int chacha) {
    void *cipher = EVP_CIPHER_CTX_new();
    const void *algorithm = chacha ? EVP_chacha20_poly1305() : EVP_aes_256_gcm();
    if (cipher && EVP_CipherInit_ex(cipher, algorithm, NULL, (const uint8_t *)key, NULL, 1) > 0) return cipher;
    EVP_CIPHER_CTX_free(cipher);
    return NULL;
}

static bool start_cipher(void *cipher, uint64_t number, const uint8_t *packet, int seals) {
    uint8_t nonce[12] = {0};
    int written;
    write_fixed(nonce + 4, 8, number);
    return EVP_CipherInit_ex(cipher, NULL, NULL, NULL, nonce, seals) > 0 &&
           EVP_CipherUpdate(cipher, NULL, &written, packet, HEADER) > 0;
}

static bool seal(void *cipher, uint64_t number, uint8_t *packet, size_t length) {
    int written;
    return start_cipher(cipher, number, packet, 1) &&
           EVP_CipherUpdate(cipher, packet + HEADER, &written, packet + HEADER, length - HEADER) > 0 &&
           EVP_CipherFinal_ex(cipher, packet + length, &written) > 0 &&
           EVP_CIPHER_CTX_ctrl(cipher, CTRL_AEAD_GET_TAG, TAG, packet + length) > 0;
}

static bool open_sealed(void *cipher, uint64_t number, const uint8_t *packet, size_t length, uint8_t *frames) {
    int written;
    if (start_cipher(cipher, number, packet, 0) &&
        EVP_CIPHER_CTX_ctrl(cipher, CTRL_AEAD_SET_TAG, TAG, (void *)(packet + length)) > 0 &&
        EVP_CipherUpdate(cipher, frames, &written, packet + HEADER, length - HEADER) > 0 &&
        EVP_CipherFinal_ex(cipher, frames + length - HEADER, &written) > 0)
        return true;
    ERR_clear_error();
    return false;
}

static void free_cipher(void *cipher) { EVP_CIPHER_CTX_free(cipher); }

#endif
