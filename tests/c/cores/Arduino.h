// Stands in for an Arduino core. One run of the program is one start of the board, which prints its
// first frame. Its argument seeds whatever is truly random, and the file `eeprom` outlasts it.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { OUTPUT, LED_BUILTIN, A0 };

void setup();
void loop();

inline void pinMode(int, int) {}
inline void digitalWrite(int, int) {}
inline void analogWrite(int, int) {}
inline int analogRead(int) { return 0; }
inline void delay(unsigned long) { exit(0); }
inline unsigned long micros()
{
    static unsigned long now;
    return now += 1000;
}

struct {
    void begin(long) {}
    int available() { return 0; }
    int read() { return -1; }
    void write(const uint8_t *bytes, size_t size)
    {
        for (size_t i = 0; i < size; i++) {
            printf("%02x", bytes[i]);
        }
        exit(0);
    }
} Serial;

#ifdef ARDUINO_ARCH_ESP8266
struct {
    uint32_t random() const { return 4; } // Wi-Fi is off.
} ESP;
#endif

#if defined(ARDUINO_ARCH_RP2040) && !defined(ARDUINO_ARCH_MBED)
struct {
    uint32_t hwrand32() { return (uint32_t)rand(); }
} rp2040;
#endif

int main(int, char **arguments)
{
    srand((unsigned)atoi(arguments[1]));
    setup();
    for (int turn = 0; turn < 100000; turn++) {
        loop();
    }
    return 1;
}
