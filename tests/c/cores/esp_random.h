// The radio is off, so without the bootloader's source of noise every start gives the same.
inline void esp_fill_random(void *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        ((uint8_t *)bytes)[i] = (uint8_t)(hasNoise ? rand() : 4);
    }
}
