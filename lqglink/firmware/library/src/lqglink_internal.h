/* What the sources of the two ends share. Programs include lqglink.h, and not this. */
#ifndef LQGLINK_INTERNAL_H
#define LQGLINK_INTERNAL_H

#include "lqglink.h"
#include "lqglink_rules.h"

/* An AVR copies ordinary constants into its little RAM, and only GNU C can keep them in flash. */
#ifndef LQGLINK_ROM
#if defined(__FLASH) && !defined(__STRICT_ANSI__)
#define LQGLINK_ROM const __flash
#else
#define LQGLINK_ROM const
#if defined(__FLASH) && !defined(__AVR_PM_BASE_ADDRESS__)
#error "Use -std=gnu99, or the tables go in RAM. To allow that, define LQGLINK_ROM as const."
#endif
#endif
#endif

/* For where gcc's own choice at -Os was measured to cost flash. An AVR pays most for inlining,
 * since it reaches only the first 64 bytes of a stack frame cheaply. */
#ifdef __GNUC__
#define LQGLINK_NOINLINE __attribute__((noinline))
#define LQGLINK_INLINE inline __attribute__((always_inline))
#else
#define LQGLINK_NOINLINE
#define LQGLINK_INLINE inline
#endif

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Leave out -ffast-math, -Ofast and -ffinite-math-only, which let a NaN into the filter."
#endif

/* A header names a packet only while fewer than this many have gone missing. */
#define LQGLINK_WINDOW 64
#define LQGLINK_HEADER_MASK (LQGLINK_HEADER_BYTES == 1 ? 0x7F : 0x7FFF)
/* A + BK is stable, so predicting over a longer gap than this changes nothing that matters. */
#define LQGLINK_LONGEST_COAST 20000

/* The design's numbers, in lqglink_design.c. */

typedef struct {
    int16_t index, lowest; /* The table has the values of q >> shift from `lowest` on. */
    uint8_t size, shift, bins, is_last;
} lqglink_member;

typedef struct {
    uint32_t start;  /* of its first code in the tables */
    uint32_t escape; /* its last symbol */
} lqglink_group;

extern LQGLINK_ROM lqglink_member lqglink_members[LQGLINK_RANK];
extern LQGLINK_ROM lqglink_group lqglink_groups[];
/* Each Huffman code is a tree. Its inner nodes are numbered from 0, the root, and symbol s is node
 * escape + s. Branch 2n + b leaves node n for the bit b. */
extern LQGLINK_ROM lqglink_node lqglink_branch_to[]; /* for each node but the root */
extern LQGLINK_ROM lqglink_node lqglink_node_at[];   /* for each branch */

extern LQGLINK_ROM lqglink_real lqglink_K[LQGLINK_INPUTS][LQGLINK_STATES];
extern LQGLINK_ROM lqglink_real lqglink_closed_loop[LQGLINK_STATES][LQGLINK_STATES];
extern LQGLINK_ROM lqglink_real lqglink_gain[LQGLINK_STATES][LQGLINK_RANK];
extern LQGLINK_ROM lqglink_real lqglink_channel[LQGLINK_RANK][LQGLINK_STATES];
extern LQGLINK_ROM lqglink_real lqglink_carry[LQGLINK_STATES][LQGLINK_STATES];
#if LQGLINK_DELAY
extern LQGLINK_ROM lqglink_real lqglink_impulse_response[LQGLINK_DELAY][LQGLINK_RANK][LQGLINK_RANK];
#endif
extern LQGLINK_ROM lqglink_real lqglink_A[LQGLINK_STATES][LQGLINK_STATES];
extern LQGLINK_ROM lqglink_real lqglink_B[LQGLINK_STATES][LQGLINK_INPUTS];
/* Each of these is there only if the design needs it. */
extern LQGLINK_ROM lqglink_real lqglink_C[LQGLINK_MODEL_OUTPUTS][LQGLINK_STATES];
extern LQGLINK_ROM lqglink_real lqglink_sensor_gains[][LQGLINK_STATES][LQGLINK_MODEL_OUTPUTS];
extern LQGLINK_ROM lqglink_real lqglink_gate_limits[][LQGLINK_MODEL_OUTPUTS];
extern LQGLINK_ROM lqglink_real lqglink_projection[LQGLINK_MODEL_OUTPUTS][LQGLINK_OUTPUTS];
extern LQGLINK_ROM lqglink_real lqglink_operating_point[LQGLINK_OUTPUTS];
extern LQGLINK_ROM lqglink_real lqglink_operating_input[LQGLINK_INPUTS];
extern LQGLINK_ROM lqglink_real lqglink_saturation[2][LQGLINK_INPUTS];
#if LQGLINK_REMINDS
extern LQGLINK_ROM lqglink_real lqglink_consensus_gain[LQGLINK_RANK][LQGLINK_LOADS];
extern LQGLINK_ROM lqglink_real lqglink_consensus_bound[LQGLINK_LOADS];
#endif
extern LQGLINK_ROM lqglink_real lqglink_dc_gain[LQGLINK_STATES][LQGLINK_INPUTS];
#if LQGLINK_TRACKED
extern LQGLINK_ROM int64_t lqglink_starts[LQGLINK_SET_POINTS];
extern LQGLINK_ROM lqglink_real lqglink_feedforward[LQGLINK_SET_POINTS][LQGLINK_INPUTS];
extern LQGLINK_ROM lqglink_real lqglink_feedforward_gain[LQGLINK_INPUTS][LQGLINK_TRACKED];
extern LQGLINK_ROM lqglink_real lqglink_equilibrium_input[LQGLINK_INPUTS][LQGLINK_TRACKED];
extern LQGLINK_ROM lqglink_real lqglink_equilibrium_state[LQGLINK_TRACKED][LQGLINK_TRACKED];
extern LQGLINK_ROM lqglink_real lqglink_set_point_origin[LQGLINK_TRACKED];
extern LQGLINK_ROM lqglink_real lqglink_leap_sums[][LQGLINK_LEAPS][LQGLINK_STATES][LQGLINK_STATES];
extern LQGLINK_ROM lqglink_real lqglink_swings[][LQGLINK_LEAPS][LQGLINK_INPUTS][LQGLINK_STATES];
#endif

/* In the device's units, where the model's x and u are zero. */
#if LQGLINK_HAS_OPERATING_POINT
#define LQGLINK_OPERATING_POINT(i) lqglink_operating_point[i]
#define LQGLINK_SET_POINT_ORIGIN(i) lqglink_set_point_origin[i]
#else
#define LQGLINK_OPERATING_POINT(i) 0
#define LQGLINK_SET_POINT_ORIGIN(i) 0
#endif

/* lqglink_quantizer.c */

#define LQGLINK_FINEST_BINS 16
#define LQGLINK_MAX_MAGNITUDE ((uint64_t)1 << 62)

/* The coder reads the dither from `bin` and `is_negative`, which no rounding can change. */
typedef struct {
    int64_t symbol;
    lqglink_real dither;
    uint8_t bin;
    bool is_negative;
} lqglink_component;

void lqglink_draw_dither(lqglink_component components[], uint64_t seed, int64_t sample);
void lqglink_quantize(lqglink_component components[], const lqglink_real innovation[]);
void lqglink_subtract_dither(const lqglink_component components[], lqglink_real innovation[]);

static inline uint64_t lqglink_magnitude(int64_t symbol)
{
    return symbol < 0 ? 0 - (uint64_t)symbol : (uint64_t)symbol;
}

/* lqglink_coder.c. Bits go most significant first. */

typedef struct {
    uint8_t *bytes;
    uint32_t position;
} lqglink_writer;

typedef struct {
    const uint8_t *bytes;
    uint32_t position, end;
    bool has_failed;
} lqglink_reader;

void lqglink_write_bit(lqglink_writer *writer, unsigned bit);
unsigned lqglink_read_bit(lqglink_reader *reader);
void lqglink_write_codeword(lqglink_writer *writer, const lqglink_component components[]);
void lqglink_read_codeword(lqglink_reader *reader, lqglink_component components[]);

/* lqglink_filter.c */

static inline lqglink_real lqglink_absolute(lqglink_real value)
{
    return value < 0 ? -value : value;
}

lqglink_real lqglink_row_times(LQGLINK_ROM lqglink_real *row, const lqglink_real *vector, int size);
void lqglink_correct(lqglink_real estimate[], const lqglink_real innovation[]);
void lqglink_propagate(LQGLINK_ROM lqglink_real dynamics[][LQGLINK_STATES], lqglink_real state[]);
void lqglink_control_and_predict(lqglink_real estimate[], lqglink_real input[]);

/* lqglink_steering.c */

#if LQGLINK_TRACKED
#define LQGLINK_COMMANDED UINT32_MAX /* in place of the next change */
#define LQGLINK_TRACKER_OF(end) (&(end)->tracker)
/* `deviation` is the set-point less its origin. Writes nothing if the plant cannot hold it. */
bool lqglink_find_feedforward(const lqglink_real set_point[], const lqglink_real deviation[],
                              lqglink_real feedforward[]);
/* If the link has brought a change for a later sample, this makes it now. */
void lqglink_take_upcoming(lqglink_tracker *tracker);
bool lqglink_command_set_point(lqglink_tracker *tracker, const lqglink_real set_point[]);
#else
#define LQGLINK_TRACKER_OF(end) NULL
#endif
#if LQGLINK_STEERS
void lqglink_apply_tracking(lqglink_tracker *tracker, int64_t sample, lqglink_real input[],
                            lqglink_real predicted[]);
#endif
#if LQGLINK_REMINDS
void lqglink_add_consensus_term(const lqglink_real estimate[], lqglink_real sign,
                                lqglink_real values[]);
#endif
#if LQGLINK_REMINDS || LQGLINK_TRACKED
void lqglink_reset_to_equilibrium(const lqglink_tracker *tracker, int64_t sample,
                                  lqglink_real estimate[]);
#endif

/* lqglink_catch_up.c */

/* For an end that has had no packet: predicts over so many samples, of which `sample` is the first.
 * Without a set-point, the estimate just stays at zero. */
#if LQGLINK_TRACKED
void lqglink_catch_up(lqglink_tracker *tracker, int64_t sample, int count, lqglink_real estimate[]);
#else
#define lqglink_catch_up(tracker, sample, count, estimate) ((void)0)
#endif

/* Packets, and the ways into the two ends that the serial link takes. */

static inline bool lqglink_is_due(int64_t sample)
{
    return LQGLINK_SENDS && sample % LQGLINK_INTERVAL == 0;
}

static inline int64_t lqglink_first_packet_from(int64_t sample)
{
    return (sample + LQGLINK_INTERVAL - 1) / LQGLINK_INTERVAL;
}

/* The first number from `least` on that has this packet's header. */
static inline int64_t lqglink_read_header(const uint8_t *packet, int64_t least)
{
    uint64_t header = LQGLINK_HEADER_BYTES == 1 ? packet[0] : packet[0] * 256u + packet[1];
    return least + (int64_t)((header - (uint64_t)least) & LQGLINK_HEADER_MASK);
}

/* From what the device read to the model's x or y, for which it may use `room`. Returns NULL if
 * that counts as no reading. */
#if LQGLINK_GATES || LQGLINK_PROJECTS || LQGLINK_HAS_OPERATING_POINT
const lqglink_real *lqglink_deviation_of(const lqglink_real reading[], lqglink_real room[]);
#else
#define lqglink_deviation_of(reading, room) ((void)(room), (reading))
#endif

/* Whether the last reading is recent enough for a packet to be made without a new one. `unread`
 * counts the samples that have passed since. */
static inline bool lqglink_bridges(const lqglink_sensor *sensor)
{
    return sensor->unread < LQGLINK_BRIDGED_SAMPLES;
}

/* This measurement is in the model's terms, or NULL. */
size_t lqglink_sensor_take(lqglink_sensor *sensor, const lqglink_real measurement[],
                           uint8_t packet[], bool may_send);
lqglink_fate lqglink_controller_take(lqglink_controller *controller, int64_t number,
                                     const uint8_t *packet, size_t size);

#endif
