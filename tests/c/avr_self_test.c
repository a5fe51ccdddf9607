#include <avr/io.h>

#include "lqglink.h"

static void print(const char *text)
{
    for (; *text; text++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = (uint8_t)*text;
    }
}

int main(void)
{
    const char *failed = lqglink_self_test();
    UCSR0B = 1 << TXEN0;
    print("The self-test: ");
    print(failed ? failed : "passed");
    print(".\n");
    for (;;) {
    }
}
