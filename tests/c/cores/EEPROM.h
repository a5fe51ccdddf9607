// Where flash stands in for it, it holds nothing before begin, and keeps nothing without commit.
#if defined(ARDUINO_ARCH_ESP32) || defined(ARDUINO_ARCH_ESP8266) || defined(ARDUINO_ARCH_RP2040)
#define IS_EMULATED true
#else
#define IS_EMULATED false
#endif

struct StandInEeprom {
    uint8_t bytes[4096];
    size_t size = 0;

    StandInEeprom() { begin(IS_EMULATED ? 0 : sizeof bytes); }
    void begin(size_t wanted)
    {
        size = wanted;
        memset(bytes, 0xFF, sizeof bytes);
        if (FILE *file = fopen("eeprom", "rb")) {
            size = fread(bytes, 1, size, file);
            fclose(file);
        }
    }
    bool commit()
    {
        FILE *file = size ? fopen("eeprom", "wb") : NULL;
        return file && fwrite(bytes, 1, sizeof bytes, file) && fclose(file) == 0;
    }
    void end() { size = 0; }
    void update(int at, uint8_t byte)
    {
        bool changes = bytes[at] != byte;
        bytes[at] = byte;
        if (!IS_EMULATED && changes && commit() && getenv("CUT_POWER")) {
            exit(0);
        }
    }
    template <typename T> void get(int at, T &value)
    {
        memcpy(&value, bytes + at, size ? sizeof value : 0);
    }
    template <typename T> void put(int at, const T &value)
    {
        for (size_t i = 0; i < sizeof value; i++) {
            update(at + (int)i, ((const uint8_t *)&value)[i]);
        }
    }
} EEPROM;
