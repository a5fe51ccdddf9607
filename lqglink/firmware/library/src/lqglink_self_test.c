/* Whether this compiler and processor do what the Python ends did. A linker drops it if unused. */
#include <math.h>
#include <string.h>

#include "lqglink_line.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define IS_DOUBLE (sizeof(lqglink_real) > 4)

typedef struct {
    int64_t sample, symbols[LQGLINK_RANK];
    uint32_t bits;
    uint8_t bytes[LQGLINK_MAX_CODEWORD];
} word_vector;

enum { AS_READ, NO_READING, NOT_A_NUMBER };

typedef struct {
    lqglink_real measurement[LQGLINK_OUTPUTS], input[LQGLINK_INPUTS];
    uint8_t given_as;
    bool arrives;
    uint16_t size;
    uint8_t packet[LQGLINK_MAX_PACKET];
} step_vector;

#include "lqglink_vectors.h"

static bool is_same(const uint8_t *bytes, LQGLINK_ROM uint8_t *expected, size_t size)
{
    while (size && bytes[size - 1] == expected[size - 1]) {
        size--;
    }
    return size == 0;
}

/* This must be exact with any size of real or int. */
static bool codes_word(LQGLINK_ROM word_vector *word)
{
    lqglink_component components[LQGLINK_RANK];
    uint8_t bytes[LQGLINK_MAX_CODEWORD];
    lqglink_writer writer = {bytes, 0};
    lqglink_reader reader = {bytes, 0, word->bits, false};
    lqglink_draw_dither(components, VECTOR_SEED, word->sample);
    for (int i = 0; i < LQGLINK_RANK; i++) {
        components[i].symbol = word->symbols[i];
    }
    lqglink_write_codeword(&writer, components);
    size_t size = (size_t)((word->bits + 7) / 8);
    if (writer.position != word->bits || !is_same(bytes, word->bytes, size)) {
        return false;
    }
    for (int i = 0; i < LQGLINK_RANK; i++) {
        components[i].symbol++;
    }
    lqglink_read_codeword(&reader, components);
    for (int i = 0; i < LQGLINK_RANK; i++) {
        reader.has_failed |= components[i].symbol != word->symbols[i];
    }
    return !reader.has_failed && reader.position == reader.end;
}

/* In float, only as far as no value is so near a rounding that it could go the other way. */
static bool sensor_works(void)
{
    lqglink_sensor sensor;
    lqglink_sensor_init(&sensor, VECTOR_SEED);
#if LQGLINK_TRACKED
    const lqglink_real set_point[] = VECTOR_SET_POINT;
    lqglink_sensor_set_point(&sensor, set_point);
#endif
    for (int k = 0; k < (IS_DOUBLE ? (int)COUNT(steps) : CLEAR_STEPS); k++) {
        lqglink_real measurement[LQGLINK_OUTPUTS];
        uint8_t packet[LQGLINK_MAX_PACKET];
        for (int i = 0; i < LQGLINK_OUTPUTS; i++) {
            measurement[i] = steps[k].measurement[i];
        }
        if (steps[k].given_as == NOT_A_NUMBER) {
            measurement[LQGLINK_OUTPUTS - 1] = NAN;
        }
        bool is_read = steps[k].given_as != NO_READING;
        size_t size = lqglink_sensor_step(&sensor, is_read ? measurement : NULL, packet);
        if (size != steps[k].size || !is_same(packet, steps[k].packet, size)) {
            return false;
        }
        lqglink_sensor_skip(&sensor, SPACING - 1);
    }
    return true;
}

/* As a square. An operating input adds only its own round-off, or it would hide a real error. */
static lqglink_real allowed_error(lqglink_real input, int index)
{
    lqglink_real round_off = input * input * (lqglink_real)(IS_DOUBLE ? 1e-30 : 1e-13);
#if LQGLINK_HAS_OPERATING_INPUT
    input -= lqglink_operating_input[index];
#else
    (void)index;
#endif
    return round_off + input * input * (lqglink_real)(IS_DOUBLE ? 1e-18 : 1e-6);
}

static bool controller_works(void)
{
    lqglink_controller controller;
    lqglink_real errors = 0, allowed = 0; /* as sums of squares */
    lqglink_controller_init(&controller, VECTOR_SEED);
#if LQGLINK_TRACKED
    const lqglink_real set_point[] = VECTOR_SET_POINT;
    lqglink_controller_set_point(&controller, set_point);
#endif
    for (size_t k = 0; k < COUNT(steps); k++) {
        lqglink_real input[LQGLINK_INPUTS];
        uint8_t packet[LQGLINK_MAX_PACKET];
        for (size_t i = 0; i < LQGLINK_MAX_PACKET; i++) {
            packet[i] = steps[k].packet[i];
        }
        if (steps[k].arrives) {
            lqglink_controller_receive(&controller, packet, steps[k].size);
        }
        lqglink_controller_step(&controller, input);
        for (int i = 0; i < LQGLINK_INPUTS; i++) {
            errors += (input[i] - steps[k].input[i]) * (input[i] - steps[k].input[i]);
            allowed += allowed_error(steps[k].input[i], i);
        }
        lqglink_controller_skip(&controller, SPACING - 1);
    }
    return errors <= allowed;
}

/* Counts the bytes that are as expected, from the first on. */
static void compare(void *context, const uint8_t *bytes, size_t size)
{
    size_t *count = (size_t *)context;
    bool fits = *count + size <= sizeof said;
    *count = fits && is_same(bytes, said + *count, size) ? *count + size : sizeof said + 1;
}

static void same_nonce(void *context, uint8_t nonce[LQGLINK_NONCE_BYTES])
{
    (void)context;
    memset(nonce, 0xA1, LQGLINK_NONCE_BYTES);
}

static bool link_works(void)
{
    uint8_t secret[LQGLINK_SECRET_BYTES];
    for (uint8_t i = 0; i < LQGLINK_SECRET_BYTES; i++) {
        secret[i] = i;
    }
    size_t count = 0;
    const lqglink_link_setup setup = {VECTOR_SEED, compare, same_nonce, &count, secret, 0, true};
    lqglink_real at_rest[LQGLINK_OUTPUTS];
    for (int i = 0; i < LQGLINK_OUTPUTS; i++) {
        at_rest[i] = LQGLINK_OPERATING_POINT(i);
    }
    lqglink_sensor_link link;
    lqglink_sensor_link_init(&link, &setup);
    for (size_t i = 0; i < sizeof heard; i++) {
        uint8_t byte = heard[i];
        if (lqglink_sensor_link_poll(&link, 0, &byte, 1)) {
            lqglink_sensor_link_step(&link, at_rest);
        }
    }
    return count == sizeof said;
}

const char *lqglink_self_test(void)
{
    for (size_t i = 0; i < COUNT(words); i++) {
        if (!codes_word(&words[i])) {
            return "the coder";
        }
    }
    if (!sensor_works()) {
        return "the sensor";
    }
    if (!controller_works()) {
        return "the controller";
    }
    return link_works() ? NULL : "the link";
}
