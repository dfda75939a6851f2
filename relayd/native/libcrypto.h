/* OpenSSL's libcrypto, for one file of an extension that has included Python.h.

   It is the library that Python's hashlib has loaded, found at run time. So a build needs no OpenSSL headers,
   one wheel serves OpenSSL 1.1.1 and 3, and no second copy takes memory. */
#ifndef RELAYD_LIBCRYPTO_H
#define RELAYD_LIBCRYPTO_H

#include <dlfcn.h>

enum { CTRL_AEAD_GET_TAG = 0x10, CTRL_AEAD_SET_TAG = 0x11 }; /* as in <openssl/evp.h> */

/* Contexts and algorithms are opaque pointers. */
#define FUNCTIONS(X) \
    X(const void *, EVP_aes_256_gcm, (void)) \
    X(const void *, EVP_chacha20_poly1305, (void)) \
    X(void *, EVP_CIPHER_CTX_new, (void)) \
    X(void, EVP_CIPHER_CTX_free, (void *)) \
    X(int, EVP_CIPHER_CTX_ctrl, (void *, int, int, void *)) \
    X(int, EVP_CipherInit_ex, (void *, const void *, void *, const uint8_t *, const uint8_t *, int)) \
    X(int, EVP_CipherUpdate, (void *, uint8_t *, int *, const uint8_t *, int)) \
    X(int, EVP_CipherFinal_ex, (void *, uint8_t *, int *)) \
    X(void, ERR_clear_error, (void))

#define DECLARE(result, name, parameters) static result(*name) parameters;
FUNCTIONS(DECLARE)

static int bind_functions(void *library) {
#define BIND(result, name, parameters) &&(name = dlsym(library, #name))
    return library FUNCTIONS(BIND);
}

/* A module's handle finds symbols in the libraries that it links. Some Pythons have theirs built in. */
static int load_library(void) {
    static int loaded;
    if (loaded) return 0;
    PyObject *module = PyImport_ImportModule("_hashlib");
    PyObject *file = module ? PyModule_GetFilenameObject(module) : NULL;
    PyObject *path = file ? PyUnicode_EncodeFSDefault(file) : NULL;
    PyErr_Clear();
    const char *places[] = {path ? PyBytes_AsString(path) : NULL, "libcrypto.so.3", "libcrypto.so.1.1", "libcrypto.so"};
    for (size_t i = 0; !loaded && i < sizeof places / sizeof *places; i++)
        loaded = bind_functions(dlopen(places[i], RTLD_NOW));
    Py_XDECREF(path);
    Py_XDECREF(file);
    Py_XDECREF(module);
    if (!loaded) PyErr_SetString(PyExc_OSError, "relayd needs OpenSSL's libcrypto, 1.1.1 or later (Debian's libssl3)");
    return loaded - 1;
}

static int library_failed(void) {
    ERR_clear_error();
    PyErr_SetString(PyExc_OSError, "OpenSSL refuses the cipher; is it restricted, as in FIPS mode?");
    return -1;
}

#endif
