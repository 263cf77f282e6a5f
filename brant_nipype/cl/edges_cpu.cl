// Edge totals on a CPU. ROWS × VECTORS vectors of correlations live in registers and are never
// stored. The host launches one work-item for each thread that it may use; they share the tiles.

#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)
#define real JOIN(float, WIDTH)
#define integer JOIN(int, WIDTH)
#define AS_REAL JOIN(as_float, WIDTH)
#define AS_INTEGER JOIN(as_int, WIDTH)
#define COLUMNS (VECTORS * WIDTH)
#define EACH(i, n) _Pragma("unroll") for (int i = 0; i < (n); i++)
#define WHERE(condition, value) AS_REAL((condition) & AS_INTEGER(value))
#define VECTOR_AT(pointer) (*(global real *)(pointer))

#include "edges_common.cl"

#define ANY_4(v) (as_long(v.lo | v.hi) != 0)
#define ANY_8(v) ANY_4((v.lo | v.hi))
#define ANY_16(v) ANY_8((v.lo | v.hi))
#define ANY JOIN(ANY_, WIDTH)
#define SUM_4(v) (v.x + v.y + v.z + v.w)
#define SUM_8(v) SUM_4((v.lo + v.hi))
#define SUM_16(v) SUM_8((v.lo + v.hi))
#define SUM JOIN(SUM_, WIDTH)
#define LANES_4 (int4)(0, 1, 2, 3)
#define LANES_8 (int8)(LANES_4, LANES_4 + 4)
#define LANES_16 (int16)(LANES_8, LANES_8 + 8)
#define LANES JOIN(LANES_, WIDTH)

#define MULTIPLY_UP_TO(stop)                                                   \
    _Pragma("unroll 2") for (; k < (stop); k++, a += ROWS, b += VECTORS) {     \
        EACH(m, ROWS) EACH(n, VECTORS) r[m][n] += a[m] * b[n];                 \
    }

// At each checkpoint, the tails hold the length of what is left of every voxel's vector.
kernel void total_edges(EDGE_ARGUMENTS, global real *scratch, volatile global int *tiles_taken,
                        global const float *row_tails, global const float *column_tails,
                        global const int *checkpoints, const int n_checkpoints)
{
    const int n_channels = CHANNEL(n_levels, 0);
    // Row totals by lane, summed across lanes once for each tile.
    global real *lane_totals = scratch + get_global_id(0) * TILE * n_channels;
    const float lowest = thresholds[0];

    for (int tile = atomic_inc(tiles_taken + shift); tile < n_tiles;
         tile = atomic_inc(tiles_taken + shift)) {
        const int first_row = tile * TILE;
        const int first_column = (tile + shift) % (n_columns / TILE) * TILE;
        bool any_edge = false;

        for (int column = first_column; column < first_column + TILE; column += COLUMNS) {
            const int row_end = on_diagonal ? column + COLUMNS : first_row + TILE;
            for (int row = first_row; row < row_end; row += ROWS) {
                global const float *a = rows + (size_t)row * rank;
                global const real *b = (global const real *)(columns + (size_t)column * rank);
                real r[ROWS][VECTORS];
                EACH(m, ROWS) EACH(n, VECTORS) r[m][n] = 0.0f;

                // The rest of a dot product is at most the product of the tails. Most blocks can
                // be seen to hold no edge well before their last component.
                global const float *a_tail = row_tails + (size_t)row * n_checkpoints;
                global const real *b_tail =
                    (global const real *)(column_tails + (size_t)column * n_checkpoints);
                int k = 0, check = 0;
                for (; check < n_checkpoints; check++, a_tail += ROWS, b_tail += VECTORS) {
                    MULTIPLY_UP_TO(checkpoints[check])
                    real ceiling = 0.0f;
                    EACH(m, ROWS) EACH(n, VECTORS) {
                        const real bound = SIZE(r[m][n]) + a_tail[m] * b_tail[n];
                        ceiling = bound > ceiling ? bound : ceiling;
                    }
                    const integer possible = ceiling > lowest;
                    if (!ANY(possible)) break;
                }
                if (check < n_checkpoints) continue;
                MULTIPLY_UP_TO(rank)

                real strongest = 0.0f;
                EACH(m, ROWS) EACH(n, VECTORS)
                    strongest = SIZE(r[m][n]) > strongest ? SIZE(r[m][n]) : strongest;
                const integer found = strongest > lowest;
                if (!ANY(found)) continue;

                if (!any_edge) {
                    any_edge = true;
                    for (int i = 0; i < TILE * n_channels; i++) lane_totals[i] = 0.0f;
                }
                if (on_diagonal) {
                    EACH(m, ROWS) EACH(n, VECTORS)
                        r[m][n] = WHERE(LANES + (column + n * WIDTH) > row + m, r[m][n]);
                }
                real weight[ROWS][VECTORS];
                EACH(m, ROWS) EACH(n, VECTORS) WEIGH(weight[m][n], SIZE(r[m][n]))
#if REACHES == 2
                integer is_long[ROWS][VECTORS];
                EACH(m, ROWS) EACH(n, VECTORS) {
                    real squared = 0.0f;
                    EACH(axis, 3) {
                        const real step = row_positions[axis * n_rows + row + m] -
                            VECTOR_AT(column_positions + axis * n_columns + column + n * WIDTH);
                        squared += step * step;
                    }
                    is_long[m][n] = squared >= long_from_squared;
                }
#endif
                for (int level = 0; level < n_levels; level++) {
                    const float threshold = thresholds[level];
                    const integer passed = strongest > threshold;
                    if (!ANY(passed)) break;
                    EACH(kind, KINDS) {
                        real counts[VECTORS], weights[VECTORS];
                        EACH(n, VECTORS) counts[n] = weights[n] = 0.0f;
                        EACH(m, ROWS) {
                            global real *lanes = lane_totals +
                                (row + m - first_row) * n_channels + CHANNEL(level, kind);
                            real row_count = lanes[0], row_weight = lanes[1];
                            EACH(n, VECTORS) {
                                integer edge =
                                    kind / REACHES ? r[m][n] < -threshold : r[m][n] > threshold;
#if REACHES == 2
                                edge &= kind % 2 ? is_long[m][n] : ~is_long[m][n];
#endif
                                const real one = WHERE(edge, (real)(1.0f));
                                const real part = WHERE(edge, weight[m][n]);
                                counts[n] += one, row_count += one;
                                weights[n] += part, row_weight += part;
                            }
                            lanes[0] = row_count, lanes[1] = row_weight;
                        }
                        global float *totals =
                            column_totals + (size_t)CHANNEL(level, kind) * n_columns + column;
                        EACH(n, VECTORS) {
                            VECTOR_AT(totals + n * WIDTH) += counts[n];
                            VECTOR_AT(totals + n_columns + n * WIDTH) += weights[n];
                        }
                    }
                }
            }
        }

        for (int channel = 0; any_edge && channel < n_channels; channel++) {
            for (int i = 0; i < TILE; i++) {
                const real lanes = lane_totals[i * n_channels + channel];
                row_totals[(size_t)channel * n_rows + first_row + i] += SUM(lanes);
            }
        }
    }
}
