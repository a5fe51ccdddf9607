/* The dither that both ends share, from Philox4x64-10, and the quantizer that uses it.
 *
 * 64-bit integers are multiplied by halves, and converted to and from reals by halves. On a small
 * processor, the compiler's own code for that would take kilobytes.
 */
#include <math.h>
#include <string.h>

#include "lqglink_internal.h"

#define TWO_TO_32 ((lqglink_real)4294967296.0)
#define HALF ((uint32_t)1 << 31)

typedef struct {
    uint32_t low, high;
} halves;

/* A round has two sides. Each multiplies one word, and mixes in a second word and a key. */
typedef struct {
    halves multiplied, mixed, key;
} side;

typedef struct {
    halves multiplier, key_step;
} side_constants;

static LQGLINK_ROM side_constants constants[2] = {
    {{0xE14C6C93, 0xD2E7470E}, {0x84CAA73B, 0xBB67AE85}},
    {{0x95121157, 0xCA5A8263}, {0x7F4A7C15, 0x9E3779B9}},
};

static halves split(uint64_t value)
{
    return (halves){(uint32_t)value, (uint32_t)(value >> 32)};
}

static halves multiply_add(uint32_t left, uint32_t right, uint32_t term)
{
    return split((uint64_t)left * right + term);
}

static void half_round(side *own, LQGLINK_ROM side_constants *with)
{
    halves word = own->multiplied, by = with->multiplier;
    halves low = multiply_add(by.low, word.low, 0);
    halves first = multiply_add(by.high, word.low, low.high);
    halves second = multiply_add(by.low, word.high, first.low);
    halves high = multiply_add(by.high, word.high, first.high);
    high.low += second.high;
    high.high += high.low < second.high;
    own->multiplied.low = high.low ^ own->mixed.low ^ own->key.low;
    own->multiplied.high = high.high ^ own->mixed.high ^ own->key.high;
    own->mixed = (halves){low.low, second.low};
    own->key.low += with->key_step.low;
    own->key.high += with->key_step.high + (own->key.low < with->key_step.low);
}

/* For key (seed, 0) and counter (sample, block, 0, 0). The first side ends with words 0 and 3, and
 * the second with words 2 and 1. */
static void philox(uint64_t seed, uint64_t sample, uint32_t block, side sides[2])
{
    memset(sides, 0, 2 * sizeof *sides);
    sides[0].multiplied = split(sample);
    sides[1].mixed.low = block;
    sides[1].key = split(seed);
    for (int round = 0; round < 10; round++) {
        half_round(&sides[0], &constants[0]);
        half_round(&sides[1], &constants[1]);
        halves swapped = sides[0].multiplied;
        sides[0].multiplied = sides[1].multiplied;
        sides[1].multiplied = swapped;
    }
}

static lqglink_real to_real(int64_t value)
{
    halves magnitude = split(lqglink_magnitude(value));
    lqglink_real real = (lqglink_real)magnitude.high * TWO_TO_32 + (lqglink_real)magnitude.low;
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

/* Uniform on [-1/2, 1/2), in steps of 2^-53. The bin comes from its magnitude. */
static void set_dither(lqglink_component *component, halves word)
{
    uint32_t low = word.low & ~(uint32_t)0x7FF;
    bool is_negative = word.high < HALF;
    uint32_t high = is_negative ? HALF - word.high - (low != 0) : word.high - HALF;
    low = is_negative ? 0 - low : low;
    lqglink_real size = ((lqglink_real)high + (lqglink_real)low / TWO_TO_32) / TWO_TO_32;
    component->dither = is_negative ? -size : size;
    component->bin = (uint8_t)((high - (high == HALF)) / (HALF / LQGLINK_FINEST_BINS));
    component->is_negative = is_negative;
}

void lqglink_draw_dither(lqglink_component components[], uint64_t seed, int64_t sample)
{
    side sides[2];
    for (int i = 0; i < LQGLINK_RANK; i++) {
        if (i % 4 == 0) {
            philox(seed, (uint64_t)sample, (uint32_t)(i / 4), sides);
        }
        const side *holder = &sides[i % 4 == 1 || i % 4 == 2];
        set_dither(&components[i], i % 2 ? holder->mixed : holder->multiplied);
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
