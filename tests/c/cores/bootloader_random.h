static bool hasNoise;

inline void bootloader_random_enable() { hasNoise = true; }
inline void bootloader_random_disable() { hasNoise = false; }
