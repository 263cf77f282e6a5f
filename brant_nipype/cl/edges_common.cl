// Shared by both kernels, which first define `real` and `integer` as a scalar or a vector type.
//
// The host defines TILE, SIGNS and REACHES (each 1 or 2), FISHER, IDENTICAL_ABOVE and IDENTICAL_AS.
// Voxels are padded with zeros to whole tiles, and packed in panels with the component slowest.
// A launch pairs row tile i with column tile (i + shift) % n_column_tiles, so no two of its tiles
// share a row or a column. Row and column totals are separate buffers. Hence no total is ever
// written by two work-items at once, and the order of every sum is fixed.

#define KINDS (SIGNS * REACHES)
// Totals are channels × voxels; a channel is (threshold, sign, reach, count or weight).
#define CHANNEL(level, kind) (2 * ((level) * KINDS + (kind)))

#define EDGE_ARGUMENTS                                                                   \
    global const float *rows, global const float *row_positions, global float *row_totals, \
    const int n_rows, global const float *columns, global const float *column_positions,  \
    global float *column_totals, const int n_columns, const int rank,                     \
    global const float *thresholds, const int n_levels, const float long_from_squared,    \
    const int shift, const int n_tiles, const int on_diagonal

#if SIGNS == 2
#define SIZE(r) AS_REAL(AS_INTEGER(r) & 0x7fffffff)
#else
#define SIZE(r) (r)
#endif

#if FISHER
// atanh(r) = ln(a / b) / 2, for a = 1 + r and b = 1 - r. Scaling b by the power of two that brings
// it nearest to a leaves a series in |s| < 0.21, good to 2e-9. The built-in is a call per lane.
#define WEIGH(weight, size)                                                              \
    {                                                                                    \
        const real clamped = (size) > (float)IDENTICAL_ABOVE ? (real)(IDENTICAL_AS) : (size); \
        const real a = 1.0f + clamped, b = 1.0f - clamped;                               \
        const integer power = (AS_INTEGER(a) - AS_INTEGER(b) + 0x400000) & 0x7f800000;   \
        const real scaled = AS_REAL(AS_INTEGER(b) + power);                              \
        const real s = (a - scaled) / (a + scaled), s2 = s * s;                          \
        const real series =                                                              \
            1.0f + s2 * (0.33333333f + s2 * (0.2f + s2 * (0.14285714f + s2 * 0.11111111f))); \
        const real doublings = AS_REAL((power >> 23) | 0x4b000000) - 8388608.0f;         \
        weight = s * series + doublings * 0.34657359f;                                   \
    }
#else
#define WEIGH(weight, size) weight = (size);
#endif
