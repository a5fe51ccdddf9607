/* The sensor, with the link on one serial port. The other stands in for its own instruments.
 *
 * On that bench port the host first sends a nonce. Then it sends M and a measurement, N for a sample
 * with no reading, or any other byte to show that it is there. The board sends a report once the
 * controller has asked for packets, and then one for each sample.
 */
#include <string.h>

#include "board.h"
#include "lqglink_link.h"

#define REPORT_BYTES 3 /* for each figure, the lowest first */
#define HOST_PATIENCE 20000000u /* microseconds; then QEMU must not be left behind */

#if LQGLINK_KEYED
#include "lqglink_secret.h"
static const uint8_t secret[] = LQGLINK_SECRET;
#else
static const uint8_t *const secret = NULL;
#endif

#if LQGLINK_GATES
#define REJECTED_READINGS link.sensor.rejected_readings
#else
#define REJECTED_READINGS 0
#endif

static lqglink_sensor_link link;
static uint64_t next_nonce;

static void write_link(void *context, const uint8_t *bytes, size_t size)
{
    (void)context;
    board_write(BOARD_LINK_PORT, bytes, size);
}

static void new_nonce(void *context, uint8_t nonce[LQGLINK_NONCE_BYTES])
{
    (void)context;
    memcpy(nonce, &next_nonce, LQGLINK_NONCE_BYTES);
    next_nonce++;
}

static bool read_bench(void *content, size_t size)
{
    uint32_t began = board_micros();
    for (size_t i = 0; i < size; i++) {
        while (!board_read(BOARD_BENCH_PORT, (uint8_t *)content + i)) {
            if (board_micros() - began > HOST_PATIENCE) {
                return false;
            }
            board_sleep();
        }
    }
    return true;
}

static void report(size_t size)
{
    const uint32_t bits = link.sensor.bits, repeated = link.sensor.repeated_bits;
    const uint32_t figures[] = {bits, repeated, size, REJECTED_READINGS};
    for (int i = 0; i < 4; i++) {
        board_write(BOARD_BENCH_PORT, &figures[i], REPORT_BYTES);
    }
}

int main(void)
{
    const lqglink_link_setup setup = {BOARD_SEED, write_link, new_nonce, NULL, secret, 0, true};
    bool has_reported = false;
    if (!read_bench(&next_nonce, sizeof next_nonce)) {
        return 1;
    }
    lqglink_sensor_link_init(&link, &setup);
    for (uint32_t heard_at = board_micros(); board_micros() - heard_at < HOST_PATIENCE;) {
        uint8_t byte;
        size_t size = board_read(BOARD_LINK_PORT, &byte);
        if (lqglink_sensor_link_poll(&link, board_micros(), &byte, size) && !has_reported) {
            has_reported = true;
            report(0);
        }
        if (board_read(BOARD_BENCH_PORT, &byte)) {
            lqglink_real measurement[LQGLINK_OUTPUTS];
            if (byte == 'N' || (byte == 'M' && read_bench(measurement, sizeof measurement))) {
                report(lqglink_sensor_link_step(&link, byte == 'M' ? measurement : NULL));
            }
            heard_at = board_micros();
        }
        board_sleep();
    }
    return 0;
}
