/* A session's AEAD, from OpenSSL's libcrypto. */
#include "packets.h"

#include "libcrypto.h"

#include <stdio.h>
#include <sys/auxv.h>

enum { KEY = 32, MAX_INFO = 64 };

static const char *in_hex(char *text, const uint8_t *data, size_t length) {
    for (size_t i = 0; i < length; i++) snprintf(text + 2 * i, 3, "%02x", data[i]);
    return text;
}

/* HKDF-SHA256 with no salt. Its setters are macros in OpenSSL 1.1.1, but their text form is a function. */
static int derive(uint8_t *derived, const uint8_t *key, const uint8_t *info, size_t info_length) {
    char text[2 * MAX_INFO + 1];
    size_t length = KEY;
    void *context = EVP_PKEY_CTX_new_id(PKEY_HKDF, NULL);
    int done = context && EVP_PKEY_derive_init(context) > 0 && EVP_PKEY_CTX_ctrl_str(context, "md", "SHA256") > 0 &&
               EVP_PKEY_CTX_ctrl_str(context, "hexkey", in_hex(text, key, KEY)) > 0 &&
               EVP_PKEY_CTX_ctrl_str(context, "hexinfo", in_hex(text, info, info_length)) > 0 &&
               EVP_PKEY_derive(context, derived, &length) > 0;
    OPENSSL_cleanse(text, sizeof text);
    EVP_PKEY_CTX_free(context);
    return done && length == KEY;
}

static PyObject *cipher_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    const uint8_t *key, *info;
    Py_ssize_t key_length, info_length;
    int chacha;
    if (!PyArg_ParseTuple(args, "y#y#p", &key, &key_length, &info, &info_length, &chacha)) return NULL;
    if (key_length != KEY) return refuse("a key has 32 bytes");
    if (info_length < 1 || info_length > MAX_INFO) return refuse("the info has 1 to 64 bytes");
    Cipher *self = load_library() < 0 ? NULL : (Cipher *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    uint8_t derived[KEY];
    const void *algorithm = chacha ? EVP_chacha20_poly1305() : EVP_aes_256_gcm();
    int ready = derive(derived, key, info, info_length) && (self->context = EVP_CIPHER_CTX_new()) &&
                EVP_CipherInit_ex(self->context, algorithm, NULL, derived, NULL, 1) > 0;
    OPENSSL_cleanse(derived, sizeof derived);
    if (ready) return (PyObject *)self;
    Py_DECREF(self);
    return library_failed(), NULL;
}

static void cipher_free(Cipher *self) {
    EVP_CIPHER_CTX_free(self->context);
    free_object((PyObject *)self);
}

int cipher_seal(Cipher *self, uint8_t *datagram, size_t length) {
    uint8_t *body = datagram + ENVELOPE;
    int written;
    int done = EVP_CipherInit_ex(self->context, NULL, NULL, NULL, datagram + 1, 1) > 0 &&
               EVP_CipherUpdate(self->context, body, &written, body, length) > 0 &&
               EVP_CipherFinal_ex(self->context, body + length, &written) > 0 &&
               EVP_CIPHER_CTX_ctrl(self->context, CTRL_AEAD_GET_TAG, TAG, body + length) > 0;
    return done ? 0 : library_failed();
}

int cipher_open(Cipher *self, const uint8_t *datagram, size_t length, uint8_t *body) {
    int written;
    if (EVP_CipherInit_ex(self->context, NULL, NULL, NULL, datagram + 1, 0) <= 0 ||
        EVP_CIPHER_CTX_ctrl(self->context, CTRL_AEAD_SET_TAG, TAG, (void *)(datagram + ENVELOPE + length)) <= 0 ||
        EVP_CipherUpdate(self->context, body, &written, datagram + ENVELOPE, length) <= 0)
        return library_failed();
    if (EVP_CipherFinal_ex(self->context, body + length, &written) > 0) return 1;
    ERR_clear_error();
    return 0;
}

int as_cipher(PyObject *object, void *cipher) {
    *(Cipher **)cipher = object == Py_None ? NULL : (Cipher *)object;
    if (object == Py_None || Py_IS_TYPE(object, cipher_type)) return 1;
    PyErr_SetString(PyExc_TypeError, "a Cipher or None is needed");
    return 0;
}

/* GCM needs carry-less multiplication too. */
int has_aes_instructions(void) {
#if defined(__x86_64__) || defined(__i386__)
    return __builtin_cpu_supports("aes") && __builtin_cpu_supports("pclmul");
#elif defined(__aarch64__)
    return (getauxval(AT_HWCAP) & (HWCAP_AES | HWCAP_PMULL)) == (HWCAP_AES | HWCAP_PMULL);
#elif defined(__arm__)
    return (getauxval(AT_HWCAP2) & 3) == 3; /* the same two, which glibc does not name here */
#else
    return 0;
#endif
}

static PyType_Slot slots[] = {{Py_tp_new, cipher_new}, {Py_tp_dealloc, cipher_free}, {0}};
PyType_Spec cipher_spec = {"relayd.native.packets.Cipher", sizeof(Cipher), 0, Py_TPFLAGS_DEFAULT, slots};
