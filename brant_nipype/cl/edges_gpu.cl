// Edge totals on a GPU, in OpenCL 1.2. A work-group of SIDE × SIDE items computes one tile, 4 × 4
// correlations for each item, from slabs of DEPTH components staged in local memory.

#define real float
#define integer int
#define AS_REAL as_float
#define AS_INTEGER as_int
#define SPAN 4
#define SIDE (TILE / SPAN)
#define DEPTH 16
#define EACH(i, n) for (int i = 0; i < (n); i++)

#include "edges_common.cl"

kernel __attribute__((reqd_work_group_size(SIDE * SIDE, 1, 1))) void total_edges(EDGE_ARGUMENTS)
{
    local float row_slab[DEPTH * TILE], column_slab[DEPTH * TILE];
    // The spare column puts a row's and a column's values in different memory banks.
    local float tile[TILE][TILE + 1];
    local int any_edge;

    const int item = get_local_id(0), x = item % SIDE, y = item / SIDE;
    const int first_row = get_group_id(0) * TILE;
    const int first_column = (get_group_id(0) + shift) % (n_columns / TILE) * TILE;
    global const float *a = rows + (size_t)first_row * rank;
    global const float *b = columns + (size_t)first_column * rank;
    if (item == 0) any_edge = 0;

    float r[SPAN][SPAN];
    EACH(m, SPAN) EACH(n, SPAN) r[m][n] = 0.0f;
    for (int start = 0; start < rank * TILE; start += DEPTH * TILE) {
        EACH(step, DEPTH * TILE / (SIDE * SIDE)) {
            const int i = step * SIDE * SIDE + item;
            const bool inside = start + i < rank * TILE;
            row_slab[i] = inside ? a[start + i] : 0.0f;
            column_slab[i] = inside ? b[start + i] : 0.0f;
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        EACH(k, DEPTH) EACH(m, SPAN) EACH(n, SPAN)
            r[m][n] += row_slab[k * TILE + m * SIDE + y] * column_slab[k * TILE + n * SIDE + x];
        barrier(CLK_LOCAL_MEM_FENCE);
    }

    bool found = false;
    EACH(m, SPAN) EACH(n, SPAN) {
        const int row = m * SIDE + y, column = n * SIDE + x;
        const float value = on_diagonal && column <= row ? 0.0f : r[m][n];
        tile[row][column] = value;
        found |= SIZE(value) > thresholds[0];
    }
    if (found) atomic_or(&any_edge, 1);
    barrier(CLK_LOCAL_MEM_FENCE);

    // One item totals each row, and one each column.
    if (any_edge && item < 2 * TILE) {
        const bool is_row = item < TILE;
        const int own = item % TILE;
        const size_t stride = is_row ? n_rows : n_columns;
        global float *totals = (is_row ? row_totals + first_row : column_totals + first_column) + own;
        EACH(level, n_levels) {
            const float threshold = thresholds[level];
            float counts[KINDS], weights[KINDS];
            EACH(kind, KINDS) counts[kind] = weights[kind] = 0.0f;
            EACH(other, TILE) {
                const int row = is_row ? own : other, column = is_row ? other : own;
                const float value = tile[row][column];
                if (!(SIZE(value) > threshold)) continue;
                int edge_kind = value < 0.0f ? REACHES : 0;
#if REACHES == 2
                float squared = 0.0f;
                EACH(axis, 3) {
                    const float step = row_positions[axis * n_rows + first_row + row] -
                        column_positions[axis * n_columns + first_column + column];
                    squared += step * step;
                }
                edge_kind += squared >= long_from_squared;
#endif
                float weight;
                WEIGH(weight, SIZE(value))
                EACH(kind, KINDS) {
                    counts[kind] += kind == edge_kind ? 1.0f : 0.0f;
                    weights[kind] += kind == edge_kind ? weight : 0.0f;
                }
            }
            EACH(kind, KINDS) {
                totals[CHANNEL(level, kind) * stride] += counts[kind];
                totals[(CHANNEL(level, kind) + 1) * stride] += weights[kind];
            }
        }
    }
}
