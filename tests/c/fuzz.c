/* Two links that talk, while seeded random and damaged frames come between them. The packets in
 * those go straight to a bare controller too. It prints what happened to them. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lqglink_line.h"

#define ROOM (4 * LQGLINK_BUFFER + 600)

typedef struct {
    uint8_t bytes[ROOM];
    size_t size;
} wire;

static uint64_t random_state = 1;

static uint32_t below(size_t limit)
{
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((random_state >> 32) % limit);
}

static size_t fill(uint8_t *bytes, size_t size)
{
    uint32_t kind = below(4); /* Long runs of ones reach the longest omega codes. */
    for (size_t i = 0; i < size; i++) {
        bytes[i] = (uint8_t)(kind == 0 && below(8) ? 0xFF : kind == 1 && below(2) ? 0 : below(256));
    }
    return size;
}

static size_t damage(uint8_t *bytes, size_t size)
{
    if (size == 0 || below(4) == 0) {
        return fill(bytes, below(2) ? below(8) : below(LQGLINK_MAX_FRAME + 300));
    }
    for (uint32_t flips = 1 + below(3); flips; flips--) {
        bytes[below(size)] ^= (uint8_t)(1 << below(8));
    }
    return below(4) ? size : below(2) ? below(size) : size + fill(bytes + size, below(20));
}

static void write_wire(void *context, const uint8_t *bytes, size_t size)
{
    wire *out = context;
    if (out->size + size <= ROOM / 3) {
        memcpy(out->bytes + out->size, bytes, size);
        out->size += size;
    }
}

static void new_nonce(void *context, uint8_t nonce[LQGLINK_NONCE_BYTES])
{
    (void)context;
    below(2);
    memcpy(nonce, &random_state, LQGLINK_NONCE_BYTES);
}

/* Any body at all under a right checksum, as from a peer that has the key and a fault. */
static void forge(lqglink_line *line, int64_t number)
{
    static const uint8_t kinds[] = {0x80, 0x81, 0x82, 0x90, 0x91, 0x92, 0x93, 0x95, 0xFF};
    uint8_t buffer[LQGLINK_BUFFER], *body = buffer + LQGLINK_HEADROOM;
    size_t size = fill(body, 1 + below(below(2) ? 4 : LQGLINK_MAX_FRAME - 4));
    if (below(8)) {
        body[LQGLINK_HEADER_BYTES - 1] = (uint8_t)number;
        body[0] = (uint8_t)(number >> (8 * LQGLINK_HEADER_BYTES - 8) & 0x7F);
        lqglink_line_send_packet(line, body, size, number);
    } else if (below(100)) {
        body[0] = kinds[below(sizeof kinds)];
        lqglink_line_send_packet(line, body, size, 0);
    } else {
        lqglink_line_send_control(line, kinds[3 + below(4)], ((int64_t)1 << below(55)) - below(2));
    }
}

/* A copy of just that size, so that the sanitizer sees a read past its end. */
static uint8_t *exact_copy(const uint8_t *bytes, size_t size)
{
    uint8_t *copy = malloc(size);
    return copy ? memcpy(copy, bytes, size) : copy;
}

static long fuzz_packets(long count)
{
    lqglink_sensor sensor;
    lqglink_controller controller;
    lqglink_real measurement[LQGLINK_OUTPUTS] = {0}, input[LQGLINK_INPUTS];
    uint8_t packet[ROOM] = {0};
    long used = 0;
    lqglink_sensor_init(&sensor, 1);
    lqglink_controller_init(&controller, 1);
    for (long i = 0; i < count; i++) {
        if (i % 50 == 0) { /* With no plant, its filter need not be stable for long. */
            int64_t sample = sensor.sample;
            lqglink_sensor_init(&sensor, 1);
            lqglink_sensor_skip(&sensor, sample);
        }
        measurement[below(LQGLINK_OUTPUTS)] = (lqglink_real)below(1u << below(12)) / 100;
        size_t size = damage(packet, lqglink_sensor_step(&sensor, measurement, packet));
        uint8_t *copy = exact_copy(packet, size);
        used += lqglink_controller_receive(&controller, copy, size) >= LQGLINK_IN_TIME;
        free(copy);
        lqglink_controller_step(&controller, input);
    }
    return used;
}

/* Returns for how many samples the loop was closed all the same. */
static long fuzz_links(long count)
{
    static const uint8_t secret[LQGLINK_SECRET_BYTES] = {1};
    static lqglink_sensor_link sensor;
    static lqglink_controller_link controller;
    static wire up, down;
    const lqglink_real measurement[LQGLINK_OUTPUTS] = {0};
    lqglink_real input[LQGLINK_INPUTS];
    long closed = 0;
    uint32_t now = 0;
    for (long turn = 0, frames = 0; frames < count; turn++, now += LQGLINK_SAMPLE_MICROS / 2) {
        if (turn % 2000 == 0) {
            lqglink_link_setup setup = {1, write_wire, new_nonce, &up, NULL, 0, false};
            setup.secret = below(2) ? secret : NULL;
            lqglink_sensor_link_init(&sensor, &setup);
            setup.context = &down;
            lqglink_controller_link_init(&controller, &setup);
        }
        wire *way = below(4) ? &up : &down;
        if (turn % 2000 > 20 && below(4) == 0) {
            frames++;
            if (below(2)) {
                forge(way == &up ? &sensor.line : &controller.line, controller.next);
            } else {
                way->size = damage(way->bytes, way->size);
            }
        }
        wire arrived = up;
        up.size = 0;
        for (uint32_t noise = below(4); noise; noise--, frames++) {
            arrived.bytes[arrived.size++] = 0;
            arrived.size += fill(arrived.bytes + arrived.size, 1 + below(below(9) ? 12 : 60));
            arrived.bytes[arrived.size++] = 0;
        }
        if (lqglink_controller_link_poll(&controller, now, arrived.bytes, arrived.size)) {
            closed += lqglink_controller_link_step(&controller, input);
        }
        size_t size = down.size;
        down.size = 0;
        if (lqglink_sensor_link_poll(&sensor, now, down.bytes, size)) {
            lqglink_sensor_link_step(&sensor, measurement);
        }
    }
    return closed;
}

int main(int count, char **arguments)
{
    long frames = count > 1 ? atol(arguments[1]) : 0;
    long used = fuzz_packets(frames);
    printf("%ld %ld\n", used, fuzz_links(frames));
    return 0;
}
