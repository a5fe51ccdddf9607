/* The dither that both ends share, from Philox4x64-10, and the quantizer that uses it.
 *
 * Reals and 64-bit integers are converted by halves. On a small processor, the compiler's own
 * routines for that would bring kilobytes of double arithmetic with them.
 */
#include <math.h>

#include "lqglink_internal.h"

#define TWO_TO_32 ((lqglink_real)4294967296.0)

static uint64_t wide_product(uint64_t left, uint64_t right, uint64_t *high)
{
    uint32_t left_low = (uint32_t)left, left_high = (uint32_t)(left >> 32);
    uint32_t right_low = (uint32_t)right, right_high = (uint32_t)(right >> 32);
    uint64_t low = (uint64_t)left_low * right_low;
    uint64_t first = (uint64_t)left_high * right_low + (low >> 32);
    uint64_t second = (uint64_t)left_low * right_high + (uint32_t)first;
    *high = (uint64_t)left_high * right_high + (first >> 32) + (second >> 32);
    return second << 32 | (uint32_t)low;
}

/* The four words for key (seed, 0) and counter (sample, block, 0, 0). */
static void philox(uint64_t seed, uint64_t sample, uint64_t block, uint64_t words[4])
{
    uint64_t key0 = seed, key1 = 0;
    words[0] = sample;
    words[1] = block;
    words[2] = words[3] = 0;
    for (int round = 0; round < 10; round++) {
        uint64_t high0, low0 = wide_product(0xD2E7470EE14C6C93u, words[0], &high0);
        uint64_t high1, low1 = wide_product(0xCA5A826395121157u, words[2], &high1);
        words[0] = high1 ^ words[1] ^ key0;
        words[1] = low1;
        words[2] = high0 ^ words[3] ^ key1;
        words[3] = low0;
        key0 += 0x9E3779B97F4A7C15u;
        key1 += 0xBB67AE8584CAA73Bu;
    }
}

static lqglink_real to_real(int64_t value)
{
    uint64_t magnitude = lqglink_magnitude(value);
    lqglink_real high = (lqglink_real)(uint32_t)(magnitude >> 32);
    lqglink_real real = high * TWO_TO_32 + (lqglink_real)(uint32_t)magnitude;
    return value < 0 ? -real : real;
}

static int64_t limited_floor(lqglink_real value)
{
    bool is_negative = signbit(value) != 0;
    lqglink_real size = is_negative ? -value : value;
    uint64_t magnitude = LQGLINK_MAX_MAGNITUDE;
    if (size < (lqglink_real)LQGLINK_MAX_MAGNITUDE) {
        uint32_t high = (uint32_t)(size * (1 / TWO_TO_32));
        lqglink_real rest = size - (lqglink_real)high * TWO_TO_32;
        uint32_t low = (uint32_t)rest;
        magnitude = ((uint64_t)high << 32 | low) + (is_negative && rest > (lqglink_real)low);
    }
    return is_negative ? -(int64_t)magnitude : (int64_t)magnitude;
}

/* Uniform on [-1/2, 1/2), in steps of 2^-53. */
void lqglink_draw_dither(lqglink_component components[], uint64_t seed, int64_t sample)
{
    for (int first = 0; first < LQGLINK_RANK; first += 4) {
        uint64_t words[4];
        philox(seed, (uint64_t)sample, (uint64_t)(first / 4), words);
        for (int lane = 0; lane < 4 && first + lane < LQGLINK_RANK; lane++) {
            lqglink_component *component = &components[first + lane];
            int64_t steps = (int64_t)(words[lane] >> 11) - ((int64_t)1 << 52);
            uint8_t bin = (uint8_t)(lqglink_magnitude(steps) >> 48);
            component->dither = to_real(steps) * (2048 / TWO_TO_32 / TWO_TO_32);
            component->bin = bin < LQGLINK_FINEST_BINS ? bin : LQGLINK_FINEST_BINS - 1;
            component->is_negative = steps < 0;
        }
    }
}

/* q = round(innovation + dither) */
void lqglink_quantize(lqglink_component components[], const lqglink_real innovation[])
{
    for (int i = 0; i < LQGLINK_RANK; i++) {
        lqglink_real dithered = innovation[i] + components[i].dither;
        components[i].symbol = limited_floor(dithered + (lqglink_real)0.5);
    }
}

void lqglink_subtract_dither(const lqglink_component components[], lqglink_real innovation[])
{
    for (int i = 0; i < LQGLINK_RANK; i++) {
        innovation[i] = to_real(components[i].symbol) - components[i].dither;
    }
}
