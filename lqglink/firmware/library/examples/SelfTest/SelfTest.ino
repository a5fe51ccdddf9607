// Checks that this board computes what the Python ends did. Open the serial monitor at 115200 baud.
#include <lqglink.h>

void setup()
{
    Serial.begin(115200);
    while (!Serial) {
    }
    const char *failed = lqglink_self_test();
    Serial.print(failed ? F("The self-test failed in ") : F("The self-test passed"));
    Serial.print(failed ? failed : "");
    Serial.println('.');
}

void loop()
{
}
