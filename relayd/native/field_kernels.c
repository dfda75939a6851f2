/* GF(256) kernels: the tables, and how each instruction set multiplies a vector by a constant. */
#include "field_kernels.h"

#include <string.h>

#if defined(FIELD_EMULATE_X86) /* Tests run the x86 kernels on any CPU through SIMDe. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/gfni.h>
#define X86
#define NEEDS(features)
#define CPU_HAS(feature) 1
#elif defined(__x86_64__)
#include <immintrin.h>
#define X86
#define NEEDS(features) __attribute__((target(features)))
#define CPU_HAS(feature) __builtin_cpu_supports(feature)
#elif defined(__aarch64__)
#include <arm_neon.h>
#define NEON
#endif

enum {
    POLYNOMIAL = 0x11D,
    WIDEST = 64,        /* bytes in the widest vector */
    CACHED_INPUTS = 16, /* this many packets stay in a 32 KiB L1 cache while all outputs use them */
};

typedef uint8_t Bytes16 __attribute__((vector_size(16)));
typedef uint8_t Bytes32 __attribute__((vector_size(32)));
typedef uint8_t Bytes64 __attribute__((vector_size(64)));

/* One sweep along the rows: a few outputs from a few inputs. */
typedef struct {
    uint8_t *const *out;
    const uint8_t *const *in;
    const uint8_t *coef;
    size_t ins, stride;
    int accumulate;
} Pass;

static uint8_t product[256][256], inverse[256];
static struct { Bytes16 low, high; } nibbles[256]; /* c times each value of a nibble */
static uint64_t matrices[256];                     /* "times c" as GFNI's 8 by 8 bit matrix */
static uint8_t ramp[2 * WIDEST];                   /* zeros, then ones: a window on it is a mask */

void field_build_tables(void)
{
    for (unsigned c = 0; c < 256; c++) {
        for (unsigned x = 1; x < 256; x++) {
            unsigned twice = product[c][x / 2] << 1;
            product[c][x] = (twice > 255 ? twice ^ POLYNOMIAL : twice) ^ (x & 1 ? c : 0);
            if (product[c][x] == 1)
                inverse[c] = x;
        }
        for (unsigned x = 0; x < 16; x++) {
            nibbles[c].low[x] = product[c][x];
            nibbles[c].high[x] = product[c][x << 4];
        }
        for (unsigned to = 0; to < 8; to++)
            for (unsigned from = 0; from < 8; from++)
                matrices[c] |= (uint64_t)(product[c][1 << from] >> to & 1) << (8 * (7 - to) + from);
    }
    memset(ramp + WIDEST, 0xFF, WIDEST);
}

static int always(void) { return 1; }

static void portable_add_scaled(uint8_t *dst, const uint8_t *src, uint8_t c, size_t len)
{
    const uint8_t *times = product[c];
    for (size_t at = 0; c && at < len; at++)
        dst[at] ^= times[src[at]];
}

/* Two outputs from four inputs: look-ups then outnumber the other loads and the stores. */
static void portable_tile(uint8_t *const *out, const uint8_t *const *in, const uint8_t *coef, size_t stride,
                          size_t len)
{
    uint8_t *first = out[0], *second = out[1];
    const uint8_t *a = in[0], *b = in[1], *c = in[2], *d = in[3];
    uint8_t times[8][256];
    for (size_t k = 0; k < 8; k++)
        memcpy(times[k], product[coef[k / 4 * stride + k % 4]], 256);
    for (size_t at = 0; at < len; at++) {
        uint8_t w = a[at], x = b[at], y = c[at], z = d[at];
        first[at] ^= times[0][w] ^ times[1][x] ^ times[2][y] ^ times[3][z];
        second[at] ^= times[4][w] ^ times[5][x] ^ times[6][y] ^ times[7][z];
    }
}

static void portable_combine(uint8_t *const *out, size_t outs, const uint8_t *const *in, size_t ins,
                             const uint8_t *coef, size_t len, int accumulate)
{
    for (size_t i = 0; !accumulate && len && i < outs; i++)
        memset(out[i], 0, len);
    size_t tiled_outs = len < WIDEST ? 0 : outs / 2 * 2, tiled_ins = ins / 4 * 4;
    for (size_t i = 0; i < tiled_outs; i += 2)
        for (size_t j = 0; j < tiled_ins; j += 4)
            portable_tile(out + i, in + j, coef + i * ins + j, ins, len);
    for (size_t i = 0; i < outs; i++)
        for (size_t j = i < tiled_outs ? tiled_ins : 0; j < ins; j++)
            portable_add_scaled(out[i], in[j], coef[i * ins + j], len);
}

#ifdef X86
static int has_ssse3(void) { return CPU_HAS("ssse3"); }
static int has_avx2(void) { return CPU_HAS("avx2"); }
static int has_gfni_avx2(void) { return CPU_HAS("gfni") && has_avx2(); }
static int has_gfni_avx512(void) { return CPU_HAS("avx512f") && CPU_HAS("avx512bw") && has_gfni_avx2(); }

#define LOOK_UP_16(table, v) (Bytes16) _mm_shuffle_epi8((__m128i)(table), (__m128i)(v))
#define NAME(x) ssse3_##x
#define TARGET NEEDS("ssse3")
#define VECTOR Bytes16
#define COLUMNS 2
#define TIMES(v, c) (LOOK_UP_16(nibbles[c].low, (v) & 15) ^ LOOK_UP_16(nibbles[c].high, (v) >> 4))
#define NARROWER(x) portable_##x
#include "field_loops.h"

#define LOOK_UP_32(table, v) \
    (Bytes32) _mm256_shuffle_epi8(_mm256_broadcastsi128_si256((__m128i)(table)), (__m256i)(v))
#define NAME(x) avx2_##x
#define TARGET NEEDS("avx2")
#define VECTOR Bytes32
#define COLUMNS 2
#define TIMES(v, c) (LOOK_UP_32(nibbles[c].low, (v) & 15) ^ LOOK_UP_32(nibbles[c].high, (v) >> 4))
#define NARROWER(x) ssse3_##x
#include "field_loops.h"

/* GFNI's own multiplication is fixed to polynomial 0x11B; its affine map serves any. */
#define NAME(x) gfni_avx2_##x
#define TARGET NEEDS("gfni,avx2")
#define VECTOR Bytes32
#define COLUMNS 2
#define TIMES(v, c) (Bytes32) _mm256_gf2p8affine_epi64_epi8((__m256i)(v), _mm256_set1_epi64x(matrices[c]), 0)
#define NARROWER(x) ssse3_##x
#include "field_loops.h"

#define NAME(x) gfni_avx512_##x
#define TARGET NEEDS("gfni,avx512f,avx512bw")
#define VECTOR Bytes64
#define COLUMNS 4
#define TIMES(v, c) (Bytes64) _mm512_gf2p8affine_epi64_epi8((__m512i)(v), _mm512_set1_epi64(matrices[c]), 0)
#define NARROWER(x) gfni_avx2_##x
#include "field_loops.h"
#endif

#ifdef NEON
#define LOOK_UP(table, v) (Bytes16) vqtbl1q_u8((uint8x16_t)(table), (uint8x16_t)(v))
#define NAME(x) neon_##x
#define TARGET
#define VECTOR Bytes16
#define COLUMNS 2
#define TIMES(v, c) (LOOK_UP(nibbles[c].low, (v) & 15) ^ LOOK_UP(nibbles[c].high, (v) >> 4))
#define NARROWER(x) portable_##x
#include "field_loops.h"
#endif

#define FIELD(prefix) {prefix##_combine, prefix##_add_scaled, product, inverse}

const Kernel field_kernels[] = {
#ifdef X86
    {"gfni-avx512", has_gfni_avx512, FIELD(gfni_avx512)},
    {"gfni-avx2", has_gfni_avx2, FIELD(gfni_avx2)},
    {"avx2", has_avx2, FIELD(avx2)},
    {"ssse3", has_ssse3, FIELD(ssse3)},
#endif
#ifdef NEON
    {"neon", always, FIELD(neon)},
#endif
    {"portable", always, FIELD(portable)},
    {0},
};
