/* The most cycles that a fresh sensor, and then a fresh controller, takes on an AVR to skip a gap.
 *
 * A third figure says whether the controller's first input was a number.
 */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <math.h>

#include "lqglink.h"

#define CYCLES_PER_TICK 64

static volatile uint16_t overflows;

ISR(TIMER1_OVF_vect) { overflows++; }

static void restart(void) { TCNT1 = overflows = 0; }

static void keep_worst(uint32_t *worst)
{
    uint32_t cycles = CYCLES_PER_TICK * ((uint32_t)overflows << 16 | TCNT1);
    *worst = cycles > *worst ? cycles : *worst;
}

static void put(char letter)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = letter;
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
    static lqglink_sensor sensor;
    static lqglink_controller controller;
    lqglink_real input[LQGLINK_INPUTS];
    uint32_t figures[3] = {0, 0, 1};
    TCCR1B = 3, TIMSK1 = 1 << TOIE1, UCSR0B = 1 << TXEN0;
    sei();
    for (int32_t gap = 10; gap < 100000; gap += gap / 8) {
        lqglink_sensor_init(&sensor, 0);
        lqglink_controller_init(&controller, 0);
        restart();
        lqglink_sensor_skip(&sensor, gap);
        keep_worst(&figures[0]);
        restart();
        lqglink_controller_skip(&controller, gap);
        keep_worst(&figures[1]);
        lqglink_controller_step(&controller, input);
        figures[2] &= isfinite(input[0]) != 0;
    }
    for (int i = 0; i < 3; i++) {
        put(i ? ' ' : '[');
        print(figures[i]);
    }
    put(']'), put('\n');
    for (;;) {
    }
}
