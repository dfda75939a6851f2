/* The loops that all vector kernels share. field_kernels.c includes this once per kernel, with:
     NAME(x)      x with the kernel's prefix
     TARGET       the attribute that enables its instructions
     VECTOR       its vector of bytes
     COLUMNS      vectors per tile: as many as the registers hold for four outputs
     TIMES(v, c)  every byte of v times c
     NARROWER(x)  x of the kernel that takes rows shorter than a vector */

#define WIDTH sizeof(VECTOR)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLL _Pragma("GCC unroll 4")

INLINE VECTOR NAME(load)(const uint8_t *from)
{
    VECTOR v;
    memcpy(&v, from, WIDTH);
    return v;
}

INLINE void NAME(store)(uint8_t *to, VECTOR v) { memcpy(to, &v, WIDTH); }

/* All ones in the last `count` bytes. */
INLINE VECTOR NAME(last)(size_t count) { return NAME(load)(ramp + WIDEST - WIDTH + count); }

/* `outs` by `columns` vectors, summed in registers. Both are constants once this is inlined.
   Only the last `fresh` bytes of a vector change, so a row's tail can overlap finished work. */
INLINE void NAME(tile)(Pass pass, size_t outs, size_t at, size_t columns, size_t fresh)
{
    VECTOR sum[4][COLUMNS], v[COLUMNS];
    UNROLL for (size_t i = 0; i < outs; i++)
        UNROLL for (size_t k = 0; k < columns; k++) sum[i][k] = (VECTOR){0};
    for (size_t j = 0; j < pass.ins; j++) {
        UNROLL for (size_t k = 0; k < columns; k++) v[k] = NAME(load)(pass.in[j] + at + k * WIDTH);
        UNROLL for (size_t i = 0; i < outs; i++) {
            uint8_t c = pass.coef[i * pass.stride + j];
            UNROLL for (size_t k = 0; k < columns; k++) sum[i][k] ^= TIMES(v[k], c);
        }
    }
    UNROLL for (size_t i = 0; i < outs; i++) {
        uint8_t *to = pass.out[i] + at;
        UNROLL for (size_t k = 0; k < columns; k++) {
            VECTOR s = sum[i][k];
            if (pass.accumulate)
                s = NAME(load)(to + k * WIDTH) ^ (fresh < WIDTH ? s & NAME(last)(fresh) : s);
            NAME(store)(to + k * WIDTH, s);
        }
    }
}

INLINE void NAME(sweep)(Pass pass, size_t outs, size_t len)
{
    size_t at = 0;
    for (; at + COLUMNS * WIDTH <= len; at += COLUMNS * WIDTH)
        NAME(tile)(pass, outs, at, COLUMNS, WIDTH);
    for (; at + WIDTH <= len; at += WIDTH)
        NAME(tile)(pass, outs, at, 1, WIDTH);
    if (at < len)
        NAME(tile)(pass, outs, len - WIDTH, 1, len - at);
}

static TARGET void NAME(combine)(uint8_t *const *out, size_t outs, const uint8_t *const *in, size_t ins,
                                 const uint8_t *coef, size_t len, int accumulate)
{
    if (len < WIDTH || !ins) {
        NARROWER(combine)(out, outs, in, ins, coef, len, accumulate);
        return;
    }
    for (size_t j = 0, taken; j < ins; j += taken) {
        taken = ins - j <= CACHED_INPUTS * 5 / 4 ? ins - j : CACHED_INPUTS;
        for (size_t i = 0; i < outs; i += 4) {
            Pass pass = {out + i, in + j, coef + i * ins + j, taken, ins, accumulate || j};
            switch (outs - i) {
            case 1: NAME(sweep)(pass, 1, len); break;
            case 2: NAME(sweep)(pass, 2, len); break;
            case 3: NAME(sweep)(pass, 3, len); break;
            default: NAME(sweep)(pass, 4, len);
            }
        }
    }
}

static TARGET void NAME(add_scaled)(uint8_t *restrict dst, const uint8_t *restrict src, uint8_t c, size_t len)
{
    if (len < WIDTH) {
        NARROWER(add_scaled)(dst, src, c, len);
        return;
    }
    /* The last vector is read before the loop writes the bytes that it overlaps. */
    size_t end = len - WIDTH;
    VECTOR tail = NAME(load)(dst + end) ^ TIMES(NAME(load)(src + end), c);
    for (size_t at = 0; at < end; at += WIDTH)
        NAME(store)(dst + at, NAME(load)(dst + at) ^ TIMES(NAME(load)(src + at), c));
    NAME(store)(dst + end, tail);
}

#undef WIDTH
#undef INLINE
#undef UNROLL
#undef NAME
#undef TARGET
#undef VECTOR
#undef COLUMNS
#undef TIMES
#undef NARROWER
