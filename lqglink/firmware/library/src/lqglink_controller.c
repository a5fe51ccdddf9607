/* The controller: which packets are used and when, and certainty-equivalent control from them.
 *
 * `expected` is one above the highest packet number so far. `taken` has a bit for each number just
 * below that, and `waiting` the innovations of those that are not yet due.
 */
#include <string.h>

#include "lqglink_internal.h"

#define MOST_EARLY (LQGLINK_DELAY + (int32_t)LQGLINK_WINDOW / 2 * LQGLINK_INTERVAL) /* samples */
#define REDUNDANCY_SPAN ((int32_t)LQGLINK_REPEATS * LQGLINK_INTERVAL)
#define FARTHEST ((int32_t)1 << 30)

void lqglink_controller_init(lqglink_controller *controller, uint64_t seed)
{
    memset(controller, 0, sizeof *controller);
    controller->seed = seed;
    controller->measured = -1;
}

/* The sample whose measurement the next input is for. */
static LQGLINK_NOINLINE int64_t present(const lqglink_controller *controller)
{
    return controller->sample > LQGLINK_DELAY ? controller->sample - LQGLINK_DELAY : 0;
}

/* How far `to` is past `*from`, up to FARTHEST either way, so that the rules need only 32 bits. */
static LQGLINK_NOINLINE int32_t distance(const int64_t *from, int64_t to)
{
    int64_t whole = to - *from;
    return whole > FARTHEST ? FARTHEST : whole < -FARTHEST ? -FARTHEST : (int32_t)whole;
}

/* The low bits of a packet's number serve as its slot. */
static void mark(lqglink_controller *controller, unsigned slot, bool is_taken)
{
    unsigned bit = 1u << slot % 8;
    uint8_t *byte = &controller->taken[slot % LQGLINK_REMEMBERED / 8];
    *byte = (uint8_t)(is_taken ? *byte | bit : *byte & ~bit);
}

static bool is_marked(const lqglink_controller *controller, unsigned slot)
{
    return controller->taken[slot % LQGLINK_REMEMBERED / 8] >> slot % 8 & 1;
}

/* `ahead` is how far the packet's number is past the expected one. */
static bool is_new(const lqglink_controller *controller, unsigned slot, int32_t ahead)
{
    bool is_remembered = -ahead <= LQGLINK_WINDOW + LQGLINK_DELAY && -ahead <= LQGLINK_REMEMBERED;
    return ahead >= 0 || (is_remembered && !is_marked(controller, slot));
}

static lqglink_real *waiting_for(lqglink_controller *controller, int64_t number)
{
    return controller->waiting[(uint64_t)number % LQGLINK_WAITING];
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
static void use_late_packet(lqglink_controller *controller, lqglink_real innovation[], int32_t age)
{
    lqglink_real correction[LQGLINK_STATES] = {0};
#if LQGLINK_REMINDS
    lqglink_add_consensus_term(controller->estimate, -1, innovation);
#endif
    lqglink_correct(correction, innovation);
    for (int32_t i = 0; i < age; i++) {
        lqglink_propagate(lqglink_carry, correction);
    }
    for (int i = 0; i < LQGLINK_STATES; i++) {
        controller->estimate[i] += correction[i];
    }
}

static lqglink_fate use(lqglink_controller *controller, int64_t number, int32_t age,
                        lqglink_real innovation[])
{
    mark(controller, (unsigned)number, true);
    watch_for_overflow(controller, innovation, LQGLINK_RANK);
    if (age <= 0) {
        memcpy(waiting_for(controller, number), innovation, sizeof controller->waiting[0]);
        return LQGLINK_IN_TIME;
    }
    use_late_packet(controller, innovation, age);
    if (distance(&controller->measured, number * LQGLINK_INTERVAL) > 0) {
        controller->measured = number * LQGLINK_INTERVAL;
    }
    return LQGLINK_LATE;
}

LQGLINK_NOINLINE
lqglink_fate lqglink_controller_take(lqglink_controller *controller, int64_t number,
                                     const uint8_t *packet, size_t size)
{
    lqglink_real innovations[LQGLINK_REPEATS + 1][LQGLINK_RANK];
    int32_t ahead = distance(&controller->expected, number);
    if (number < 0 || !is_new(controller, (unsigned)number, ahead)) {
        return LQGLINK_DUPLICATE;
    }
    int64_t now = present(controller);
    int32_t age = -distance(&now, number * LQGLINK_INTERVAL);
    if (age < -MOST_EARLY) {
        return LQGLINK_OUT_OF_SYNC;
    }
    const uint8_t *body = packet + LQGLINK_HEADER_BYTES;
    int count = decode(controller->seed, number, body, size - LQGLINK_HEADER_BYTES, innovations);
    if (count == 0) {
        return LQGLINK_MALFORMED;
    }
    for (int i = 0; i < LQGLINK_REMEMBERED && i <= ahead; i++) {
        mark(controller, (unsigned)number - (unsigned)i, false);
    }
    if (ahead >= 0) {
        controller->expected = number + 1;
    }
    if (age > LQGLINK_MOST_LATE) {
        return LQGLINK_TOO_LATE;
    }
    lqglink_fate fate = use(controller, number, age, innovations[0]);
#if LQGLINK_REPEATS
    for (int back = 1; back < count; back++) {
        age += LQGLINK_INTERVAL;
        bool is_useful = age <= LQGLINK_MOST_LATE || age <= REDUNDANCY_SPAN;
        ahead = distance(&controller->expected, number - back);
        if (is_useful && is_new(controller, (unsigned)(number - back), ahead)) {
            use(controller, number - back, age, innovations[back]);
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
    bool has_come = distance(&controller->expected, number) < 0;
    if (lqglink_is_due(sample) && has_come && is_marked(controller, (unsigned)number)) {
        lqglink_real *innovation = waiting_for(controller, number);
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
    int32_t passed = distance(&first, last);
    int coasted = passed < LQGLINK_LONGEST_COAST ? (int)passed : LQGLINK_LONGEST_COAST;
    int64_t due = last + LQGLINK_DELAY - coasted;
    if (controller->expected == 0) {
        lqglink_catch_up(&controller->tracker, due, coasted, controller->estimate);
    } else {
        for (int i = 0; i < coasted; i++) {
            act(controller, first + i, due + i, input);
        }
    }
    memset(input, 0, LQGLINK_INPUTS * sizeof *input);
    if (passed >= 0) {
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
