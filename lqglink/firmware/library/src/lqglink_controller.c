/* The controller: which packets are used and when, and certainty-equivalent control from them.
 *
 * `expected` is one above the highest packet number so far. `taken` has a bit for each number just
 * below that, and `waiting` the innovations of those that are not yet due.
 */
#include <string.h>

#include "lqglink_internal.h"

#define MOST_EARLY (LQGLINK_DELAY + (int64_t)LQGLINK_WINDOW / 2 * LQGLINK_INTERVAL) /* samples */
#define REDUNDANCY_SPAN ((int64_t)LQGLINK_REPEATS * LQGLINK_INTERVAL)

void lqglink_controller_init(lqglink_controller *controller, uint64_t seed)
{
    memset(controller, 0, sizeof *controller);
    controller->seed = seed;
    controller->measured = -1;
}

/* The sample whose measurement the next input is for. */
static int64_t present(const lqglink_controller *controller)
{
    return controller->sample > LQGLINK_DELAY ? controller->sample - LQGLINK_DELAY : 0;
}

static void mark(lqglink_controller *controller, int64_t number, bool is_taken)
{
    unsigned slot = (unsigned)number % LQGLINK_REMEMBERED, bit = 1u << slot % 8;
    uint8_t *byte = &controller->taken[slot / 8];
    *byte = (uint8_t)(is_taken ? *byte | bit : *byte & ~bit);
}

static bool is_taken(const lqglink_controller *controller, int64_t number)
{
    unsigned slot = (unsigned)number % LQGLINK_REMEMBERED;
    return number < controller->expected && controller->taken[slot / 8] >> slot % 8 & 1;
}

static bool is_new(const lqglink_controller *controller, int64_t number)
{
    int64_t behind = controller->expected - number;
    bool is_remembered = behind <= LQGLINK_WINDOW + LQGLINK_DELAY && behind <= LQGLINK_REMEMBERED;
    return number >= 0 && is_remembered && !is_taken(controller, number);
}

static void expect_after(lqglink_controller *controller, int64_t number)
{
    for (int i = 0; i < LQGLINK_REMEMBERED && controller->expected + i <= number; i++) {
        mark(controller, controller->expected + i, false);
    }
    if (number >= controller->expected) {
        controller->expected = number + 1;
    }
}

/* The innovations in a packet, newest first. Returns how many, or 0 if it is malformed. */
static int decode(uint64_t seed, int64_t number, const uint8_t *body, size_t size,
                  lqglink_real innovations[][LQGLINK_RANK])
{
    lqglink_component components[LQGLINK_RANK];
    lqglink_reader reader = {body, 0, 8 * (uint32_t)size, false};
    unsigned last = body[size - 1], zeros = 0;
    while (zeros < 8 && !(last >> zeros & 1)) {
        zeros++;
    }
    for (int back = 0; back <= LQGLINK_REPEATS && back <= number; back++) {
        lqglink_draw_dither(components, seed, (number - back) * LQGLINK_INTERVAL);
        lqglink_read_codeword(&reader, components);
        if (reader.has_failed) {
            break;
        }
        lqglink_subtract_dither(components, innovations[back]);
        /* Zeros fill the last byte. In a design with redundancy, a one comes before them. */
        uint32_t rest = reader.end - reader.position;
        if (LQGLINK_REPEATS ? zeros < 8 && rest == zeros + 1 : rest < 8 && rest <= zeros) {
            return back + 1;
        }
    }
    return 0;
}

static void watch_for_overflow(lqglink_controller *controller, const lqglink_real *values, int size)
{
    const lqglink_real limit = (lqglink_real)LQGLINK_MAX_MAGNITUDE;
    for (int i = 0; i < size; i++) {
        controller->has_overflowed |= !(-limit < values[i] && values[i] < limit);
    }
}

/* A late correction is carried forward by the design's A + aBK. */
static void use_late_packet(lqglink_controller *controller, lqglink_real innovation[], int64_t age)
{
    lqglink_real correction[LQGLINK_STATES] = {0};
#if LQGLINK_REMINDS
    lqglink_add_consensus_term(controller->estimate, -1, innovation);
#endif
    lqglink_correct(correction, innovation);
    for (int i = 0; i < age; i++) {
        lqglink_propagate(lqglink_carry, correction);
    }
    for (int i = 0; i < LQGLINK_STATES; i++) {
        controller->estimate[i] += correction[i];
    }
}

static lqglink_fate use(lqglink_controller *controller, int64_t number,
                        lqglink_real innovation[], int64_t most_late)
{
    int64_t sample = number * LQGLINK_INTERVAL, age = present(controller) - sample;
    if (age > most_late) {
        return LQGLINK_TOO_LATE;
    }
    mark(controller, number, true);
    watch_for_overflow(controller, innovation, LQGLINK_RANK);
    if (age <= 0) {
        memcpy(controller->waiting[number % LQGLINK_WAITING], innovation,
               sizeof controller->waiting[0]);
        return LQGLINK_IN_TIME;
    }
    use_late_packet(controller, innovation, age);
    if (sample > controller->measured) {
        controller->measured = sample;
    }
    return LQGLINK_LATE;
}

lqglink_fate lqglink_controller_take(lqglink_controller *controller, int64_t number,
                                     const uint8_t *packet, size_t size)
{
    lqglink_real innovations[LQGLINK_REPEATS + 1][LQGLINK_RANK];
    if (!is_new(controller, number)) {
        return LQGLINK_DUPLICATE;
    }
    if (number * LQGLINK_INTERVAL > present(controller) + MOST_EARLY) {
        return LQGLINK_OUT_OF_SYNC;
    }
    const uint8_t *body = packet + LQGLINK_HEADER_BYTES;
    int count = decode(controller->seed, number, body, size - LQGLINK_HEADER_BYTES, innovations);
    if (count == 0) {
        return LQGLINK_MALFORMED;
    }
    expect_after(controller, number);
    lqglink_fate fate = use(controller, number, innovations[0], LQGLINK_MOST_LATE);
#if LQGLINK_REPEATS
    int64_t most_late = REDUNDANCY_SPAN > LQGLINK_MOST_LATE ? REDUNDANCY_SPAN : LQGLINK_MOST_LATE;
    for (int back = 1; back < count && fate != LQGLINK_TOO_LATE; back++) {
        if (is_new(controller, number - back)) {
            use(controller, number - back, innovations[back], most_late);
        }
    }
#endif
    return fate;
}

lqglink_fate lqglink_controller_receive(lqglink_controller *controller, const uint8_t *packet,
                                        size_t size)
{
    bool has_size = size > LQGLINK_HEADER_BYTES && size <= LQGLINK_MAX_PACKET;
    if (!LQGLINK_SENDS || !has_size || packet[0] > 0x7F) {
        return LQGLINK_MALFORMED;
    }
    /* After a long silence, the count of samples says which packet a header stands for. */
    int64_t by_time = lqglink_first_packet_from(present(controller)) - LQGLINK_WINDOW / 2;
    int64_t nearest = by_time > controller->expected ? by_time : controller->expected;
    int64_t number = lqglink_read_header(packet, nearest - (LQGLINK_HEADER_MASK / 2 + 1));
    return lqglink_controller_take(controller, number, packet, size);
}

/* The input is for the sample `due`. */
static void act(lqglink_controller *controller, int64_t sample, int64_t due, lqglink_real input[])
{
    int64_t number = lqglink_first_packet_from(sample);
    if (lqglink_is_due(sample) && is_taken(controller, number)) {
        lqglink_real *innovation = controller->waiting[number % LQGLINK_WAITING];
#if LQGLINK_REMINDS
        lqglink_add_consensus_term(controller->estimate, -1, innovation);
#endif
        lqglink_correct(controller->estimate, innovation);
        controller->measured = sample;
    }
    lqglink_control_and_predict(controller->estimate, input);
#if LQGLINK_STEERS
    watch_for_overflow(controller, input, LQGLINK_INPUTS); /* Saturation would hide it. */
    lqglink_apply_tracking(LQGLINK_TRACKER_OF(controller), due, input, controller->estimate);
#else
    (void)due;
#endif
}

static void pass(lqglink_controller *controller, int64_t samples, lqglink_real input[])
{
    int64_t first = present(controller);
    controller->sample += samples;
    int64_t last = controller->sample - 1 - LQGLINK_DELAY;
    bool is_at_equilibrium = controller->expected == 0 && !LQGLINK_TRACKED;
    int64_t beyond = last - first - LQGLINK_LONGEST_COAST, left_out = beyond > 0 ? beyond : 0;
    for (int i = 0; first + i < last && i < LQGLINK_LONGEST_COAST && !is_at_equilibrium; i++) {
        act(controller, first + i, first + i + left_out + LQGLINK_DELAY, input);
    }
    memset(input, 0, LQGLINK_INPUTS * sizeof *input);
    if (last >= 0) {
        act(controller, last, last + LQGLINK_DELAY, input);
    }
    controller->age = controller->sample - 1 - controller->measured;
}

bool lqglink_controller_step(lqglink_controller *controller, lqglink_real input[LQGLINK_INPUTS])
{
    pass(controller, 1, input);
    watch_for_overflow(controller, input, LQGLINK_INPUTS);
#if LQGLINK_HAS_OPERATING_INPUT
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        input[i] += lqglink_operating_input[i];
    }
#endif
    return controller->age <= LQGLINK_LONGEST_AGE && !controller->has_overflowed;
}

void lqglink_controller_skip(lqglink_controller *controller, int64_t samples)
{
    if (samples > 0) {
        lqglink_real unwanted[LQGLINK_INPUTS];
        pass(controller, samples, unwanted);
    }
}

#if LQGLINK_TRACKED
bool lqglink_controller_set_point(lqglink_controller *controller,
                                  const lqglink_real set_point[LQGLINK_TRACKED])
{
    return lqglink_command_set_point(&controller->tracker, set_point);
}
#endif

#if LQGLINK_REMINDS
void lqglink_controller_resync(lqglink_controller *controller)
{
    lqglink_reset_to_equilibrium(LQGLINK_TRACKER_OF(controller), controller->sample,
                                 controller->estimate);
    memset(controller->taken, 0, sizeof controller->taken);
}
#endif
