/* What the sensor takes in a closed loop, on the Cortex-M4 board or on an AVR.
 *
 * It prints the mean and the worst of a bare step, the same for a sample that sends through the
 * keyed link, and the deepest stack of any call of that link. plant.h has the model.
 */
#include <string.h>

#include "lqglink_link.h"
#include "plant.h"

#ifdef __AVR__
#include <avr/io.h>
#define SAMPLES 200
#define STACK_ROOM 640
#define UNITS_PER_TICK 8 /* cycles */
typedef uint16_t tick;
static tick ticks(void) { return TCNT1; }
static uint8_t *stack_top(void) { return (uint8_t *)SP; }
static void start(void) { TCCR1B = 2, UCSR0B = 1 << TXEN0; }
static void put(char letter)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = letter;
}
#else
#include "board.h"
#define SAMPLES 10000
#define STACK_ROOM 2048
#define UNITS_PER_TICK 40 /* instructions, under QEMU's -icount shift=0 */
typedef uint32_t tick;
static tick ticks(void) { return board_ticks(); }
static inline __attribute__((always_inline)) uint8_t *stack_top(void)
{
    uint8_t *top = NULL;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    return top;
}
static void start(void) {}
static void put(char letter) { board_write(BOARD_LINK_PORT, &letter, 1); }
#endif

#define PAINT 0xA5

typedef struct {
    uint8_t bytes[64];
    size_t size;
} wire;

typedef struct {
    uint32_t total, count, worst;
} tally;

static lqglink_sensor bare;
static lqglink_sensor_link sensor;
static lqglink_controller_link controller;
static wire up, down;
static lqglink_real state[LQGLINK_STATES];
static uint32_t random_state = 1;

static void write_wire(void *context, const uint8_t *bytes, size_t size)
{
    wire *out = context;
    if (out->size + size <= sizeof out->bytes) {
        memcpy(out->bytes + out->size, bytes, size);
        out->size += size;
    }
}

static void new_nonce(void *context, uint8_t nonce[LQGLINK_NONCE_BYTES])
{
    static uint8_t calls;
    (void)context;
    memset(nonce, ++calls, LQGLINK_NONCE_BYTES);
}

static lqglink_real nearly_normal(void)
{
    lqglink_real total = -6;
    for (int i = 0; i < 12; i++) {
        random_state = random_state * 1664525u + 1013904223u;
        total += (lqglink_real)(random_state >> 16) / 65536;
    }
    return total;
}

static void advance(const lqglink_real input[])
{
    lqglink_real next[LQGLINK_STATES];
    for (int i = 0; i < LQGLINK_STATES; i++) {
        next[i] = B[i] * input[0] + noise[i] * nearly_normal();
        for (int j = 0; j < LQGLINK_STATES; j++) {
            next[i] += A[i * LQGLINK_STATES + j] * state[j];
        }
    }
    memcpy(state, next, sizeof state);
}

static void add(tally *sum, tick began)
{
    uint32_t took = UNITS_PER_TICK * (uint32_t)(tick)(ticks() - began);
    sum->total += took, sum->count++;
    sum->worst = took > sum->worst ? took : sum->worst;
}

static void print(uint32_t number)
{
    if (number > 9) {
        print(number / 10);
    }
    put((char)('0' + number % 10));
}

int main(void)
{
    static const uint8_t secret[LQGLINK_SECRET_BYTES] = {1};
    static lqglink_link_setup setup = {0, write_wire, new_nonce, &up, secret, LQGLINK_BAUD, false};
    static tally steps, sends;
    static uint8_t packet[LQGLINK_MAX_PACKET];
    static lqglink_real input[LQGLINK_INPUTS];
    uint32_t deepest = 0;
    start();
    lqglink_sensor_link_init(&sensor, &setup);
    setup.context = &down;
    lqglink_controller_link_init(&controller, &setup);
    for (uint32_t now = 0; sends.count < SAMPLES; now += LQGLINK_SAMPLE_MICROS / 4) {
        volatile uint8_t *bottom = stack_top() - STACK_ROOM;
        for (int i = 0; i < STACK_ROOM - 8; i++) {
            bottom[i] = PAINT;
        }
        lqglink_sensor_link_poll(&sensor, now, down.bytes, down.size);
        down.size = 0;
        bare = sensor.sensor;
        tick began = ticks();
        if (lqglink_sensor_link_poll(&sensor, now, NULL, 0) &&
            lqglink_sensor_link_step(&sensor, state)) {
            add(&sends, began);
            began = ticks();
            lqglink_sensor_step(&bare, state, packet);
            add(&steps, began);
        }
        uint32_t depth = STACK_ROOM;
        while (*bottom++ == PAINT) {
            depth--;
        }
        deepest = depth > deepest ? depth : deepest;

        bool is_due = lqglink_controller_link_poll(&controller, now, up.bytes, up.size);
        up.size = 0;
        if (is_due && lqglink_controller_link_step(&controller, input)) {
            advance(input);
        }
    }
    const uint32_t figures[] = {steps.total / SAMPLES, steps.worst, sends.total / SAMPLES,
                                sends.worst, deepest, controller.status == LQGLINK_RUNNING};
    for (int i = 0; i < 6; i++) {
        put(i ? ' ' : '[');
        print(figures[i]);
    }
    put(']'), put('\n');
    return 0;
}
