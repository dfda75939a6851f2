/* GF(256) with polynomial 0x11D, as the other extensions see it. */
#ifndef RELAYD_FIELD_H
#define RELAYD_FIELD_H

#include <stddef.h>
#include <stdint.h>

/* The pointers change when a kernel is forced, so call through the struct. */
typedef struct {
    /* out[i] = (accumulate ? out[i] : 0) + sum over j of coef[i * ins + j] * in[j], on len bytes.
       Any counts, length and alignment. No output may overlap an input. */
    void (*combine)(uint8_t *const *out, size_t outs, const uint8_t *const *in, size_t ins,
                    const uint8_t *coef, size_t len, int accumulate);
    /* dst += c * src. Cheap to call on short rows, such as coefficient vectors. */
    void (*add_scaled)(uint8_t *dst, const uint8_t *src, uint8_t c, size_t len);
    const uint8_t (*product)[256];
    const uint8_t *inverse;
} Field;

/* PyCapsule_Import gives a `const Field *` once relayd.native.field is imported. */
#define FIELD_CAPSULE "relayd.native.field._api"

#endif
