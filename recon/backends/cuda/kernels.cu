// The twins of the Numba kernels in ../cpu, which document the layouts.
// The first argument is the number of threads' worth of work. Complex values are float2.
typedef long long Index;
#define KERNEL extern "C" __global__ void
#define FOR_EACH(i, count) \
    for (Index i = blockIdx.x * (Index)blockDim.x + threadIdx.x; i < count; i += (Index)blockDim.x * gridDim.x)
#define TWO_PI 6.283185307179586f
#define MOST_CHOICES 8

__device__ inline float2 polar(float size, float angle) {
    float s, c;
    sincosf(angle, &s, &c);
    return make_float2(size * c, size * s);
}
__device__ inline float2 times(float2 a, float2 b) { return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }
__device__ inline float2 conjugate(float2 a) { return make_float2(a.x, -a.y); }
__device__ inline float fold(float value, float period) { return value - period * floorf(value / period + 0.5f); }
__device__ inline Index modulo(Index index, Index period) { return (index % period + period) % period; }
__device__ inline float kept_share(float energy, float threshold, float firmness) {
    float ratio = threshold / sqrtf(energy + 1e-30f);
    return fmaxf(0.0f, 1.0f - ratio * (1.0f - firmness + firmness * fminf(ratio, 1.0f)));
}

// ---- The normal operator. Images count as encode * frames + frame, from `first` on.

__device__ inline Index image_start(Index image, Index set, Index sets, Index frames, Index voxels) {
    return ((image / frames * sets + set) * frames + image % frames) * voxels;
}

// The coil images hold the transformed axes last, the only order in which CuPy plans them together.
// Each has `padded` places, of which the voxels take the first along every axis.
__device__ inline Index scratch_place(Index voxel, Index nz, Index ny, Index x_step, Index z_step, Index y_step) {
    return voxel / (nz * ny) * x_step + voxel / ny % nz * z_step + voxel % ny * y_step;
}

KERNEL spread_coils(Index count, float2* scratch, const float2* images, const float2* maps, Index first,
                    Index sets, Index coils, Index frames, Index voxels, Index padded,
                    Index nz, Index ny, Index x_step, Index z_step, Index y_step, Index all_coils, Index first_coil) {
    FOR_EACH(i, count) {
        Index image = i / voxels, voxel = i % voxels, place = scratch_place(voxel, nz, ny, x_step, z_step, y_step);
        for (Index coil = 0; coil < coils; coil++) {
            float2 sum = make_float2(0, 0);
            for (Index set = 0; set < sets; set++) {
                float2 term = times(images[image_start(first + image, set, sets, frames, voxels) + voxel],
                                    maps[(set * all_coils + first_coil + coil) * voxels + voxel]);
                sum = make_float2(sum.x + term.x, sum.y + term.y);
            }
            scratch[(image * coils + coil) * padded + place] = sum;
        }
    }
}

KERNEL apply_mask(Index count, float2* scratch, const float* mask, Index first, Index coils, Index padded,
                  Index mask_size, float gain) {
    FOR_EACH(i, count) {
        float weight = gain * mask[(first + i / (coils * padded)) * mask_size + i % mask_size];
        scratch[i] = make_float2(scratch[i].x * weight, scratch[i].y * weight);
    }
}

KERNEL gather_coils(Index count, const float2* scratch, float2* images, const float2* adjoint, const float2* maps,
                    Index first, Index sets, Index coils, Index frames, Index voxels, Index padded,
                    Index nz, Index ny, Index x_step, Index z_step, Index y_step, Index all_coils, Index first_coil) {
    FOR_EACH(i, count) {
        Index image = i / voxels, voxel = i % voxels, place = scratch_place(voxel, nz, ny, x_step, z_step, y_step);
        for (Index set = 0; set < sets; set++) {
            Index j = image_start(first + image, set, sets, frames, voxels) + voxel;
            float2 sum = first_coil ? make_float2(0, 0) : adjoint[j];
            for (Index coil = 0; coil < coils; coil++) {
                float2 term = times(scratch[(image * coils + coil) * padded + place],
                                    conjugate(maps[(set * all_coils + first_coil + coil) * voxels + voxel]));
                sum = make_float2(sum.x - term.x, sum.y - term.y);
            }
            images[j] = make_float2(images[j].x + sum.x, images[j].y + sum.y);
        }
    }
}

// A thread takes one cell of (image, coil, plane, x, z, y) k-space. `sorted` lists the samples by their image and their
// first cell, and `starts` tells where each cell's begin in it. The sum is negated, since `gather_coils` subtracts.
KERNEL gather_samples(Index count, float2* scratch, const float2* samples, const int* sorted, const int* starts,
                      const float2* x_weights, const float2* z_weights, const float2* y_weights,
                      Index x_taps, Index z_taps, Index y_taps, Index nx, Index nz, Index ny,
                      Index planes, Index points, Index all_coils, Index coils, Index first_coil) {
    FOR_EACH(i, count) {
        Index cells = nx * nz * ny, block = i / cells, image = block / (planes * coils);
        const float2* own = samples + block % planes * points * all_coils + first_coil + block / planes % coils;
        float2 sum = make_float2(0, 0);
        Index x = i / (nz * ny) % nx, first_z = i / ny % nz, first_y = i % ny;
        for (Index a = 0; a < x_taps; a++, x = (x ? x : nx) - 1)
            for (Index b = 0, z = first_z; b < z_taps; b++, z = (z ? z : nz) - 1)
                for (Index c = 0, y = first_y; c < y_taps; c++, y = (y ? y : ny) - 1) {
                    const int* range = starts + image * cells + (x * nz + z) * ny + y;
                    for (int entry = range[0]; entry < range[1]; entry++) {
                        Index point = sorted[entry];
                        float2 weight = times(x_weights[point * x_taps + a], z_weights[point * z_taps + b]);
                        float2 term = times(own[point * all_coils], times(weight, y_weights[point * y_taps + c]));
                        sum = make_float2(sum.x - term.x, sum.y - term.y);
                    }
                }
        scratch[i] = sum;
    }
}

// ---- Voxel updates

KERNEL extrapolate(Index count, float2* previous, const float2* current, float momentum) {
    FOR_EACH(i, count) {
        float2 b = current[i], a = momentum == 0 ? b : previous[i];
        previous[i] = make_float2(b.x + momentum * (b.x - a.x), b.y + momentum * (b.y - a.y));
    }
}

KERNEL rewrap(Index count, float* phase, float offset) {
    FOR_EACH(i, count) phase[i] = fold(phase[i] - offset, TWO_PI) + offset;
}

__device__ inline float encode_phase(Index i, Index e, Index items, const float* phases, const float* matrix,
                                     const float* offsets, Index unknowns, Index voxels) {
    float angle = offsets[e * voxels + i % voxels];
    for (Index k = 0; k < unknowns; k++) angle += matrix[e * unknowns + k] * phases[k * items + i];
    return angle;
}

KERNEL phase_images(Index count, float2* images, const float* magnitude, const float* phases, const float* matrix,
                    const float* offsets, Index encodes, Index unknowns, Index voxels) {
    FOR_EACH(i, count) {
        for (Index e = 0; e < encodes; e++)
            images[e * count + i] = polar(magnitude[i], encode_phase(i, e, count, phases, matrix, offsets, unknowns, voxels));
    }
}

KERNEL phase_step(Index count, const float2* images, float* magnitude, float* phases, const float* matrix,
                  const float* offsets, Index encodes, Index unknowns, Index voxels, const float* inverse, float damping) {
    FOR_EACH(i, count) {
        float along = 0, turns[MOST_CHOICES] = {};
        for (Index e = 0; e < encodes; e++) {
            float2 u = times(images[e * count + i], polar(1, -encode_phase(i, e, count, phases, matrix, offsets, unknowns, voxels)));
            along += u.x;
            for (Index k = 0; k < unknowns; k++) turns[k] += inverse[k * encodes + e] * u.y;
        }
        float m = magnitude[i] = along / encodes;
        for (Index k = 0; k < unknowns; k++) phases[k * count + i] += turns[k] * m / (m * m + damping);
    }
}

__device__ inline void species(const float* u, const float* echo, float offset, float2* water, float2* fat) {
    float angle = u[2] + echo[0] * u[4] + offset, decay = expf(-echo[0] * u[5]);
    *water = polar(decay, angle);
    *fat = polar(decay * echo[1], angle + u[3] + echo[2]);
}

KERNEL species_images(Index count, float2* images, const float* unknowns, const float* echo, const float* offsets,
                      Index echoes, Index voxels) {
    FOR_EACH(i, count) {
        float u[6];
        for (int a = 0; a < 6; a++) u[a] = unknowns[a * count + i];
        for (Index e = 0; e < echoes; e++) {
            float2 w, f;
            species(u, echo + 3 * e, offsets[e * voxels + i % voxels], &w, &f);
            images[e * count + i] = make_float2(u[0] * w.x + u[1] * f.x, u[0] * w.y + u[1] * f.y);
        }
    }
}

KERNEL species_step(Index count, const float2* images, float* unknowns, const float* echo, const float* offsets,
                    Index echoes, Index voxels, const float* damping, float lowest_decay, float highest_decay) {
    FOR_EACH(i, count) {
        float u[6], system[6][7] = {};
        for (int a = 0; a < 6; a++) {
            u[a] = unknowns[a * count + i];
            system[a][a] = damping[a];
        }
        for (Index e = 0; e < echoes; e++) {
            float2 w, f, z = images[e * count + i];
            species(u, echo + 3 * e, offsets[e * voxels + i % voxels], &w, &f);
            float t = echo[3 * e], re = u[0] * w.x + u[1] * f.x, im = u[0] * w.y + u[1] * f.y;
            float2 columns[7] = {w, f, {-im, re}, {-u[1] * f.y, u[1] * f.x}, {-t * im, t * re}, {-t * re, -t * im}, {z.x - re, z.y - im}};
            for (int a = 0; a < 6; a++)
                for (int b = a; b < 7; b++) system[a][b] += columns[a].x * columns[b].x + columns[a].y * columns[b].y;
        }
        for (int a = 0; a < 6; a++)
            for (int b = a + 1; b < 6; b++) {
                float ratio = system[a][b] / system[a][a];
                for (int c = b; c < 7; c++) system[b][c] -= ratio * system[a][c];
            }
        for (int a = 5; a >= 0; a--) {
            for (int b = a + 1; b < 6; b++) system[a][6] -= system[a][b] * system[b][6];
            system[a][6] /= system[a][a];
            u[a] += system[a][6];
        }
        u[5] = fminf(fmaxf(u[5], lowest_decay), highest_decay);
        for (int a = 0; a < 6; a++) unknowns[a * count + i] = u[a];
    }
}

// ---- Wavelets, a whole level at a time: a pass along one axis is too small to be worth its launch.
// A thread takes a cube of 2 x 2 x 2 values, and filters along y, then z, then x, with the partial sums in registers.
// `banks` is (axis, low or high, width). An axis that is left alone has one tap. Bands are (band, volume, x, z, y), and
// each split axis adds a bit to the band's number, x the lowest.

struct Axis {
    int length, taps, shift;  // the shift lies within the period
    const float *low, *high;
    __device__ int step() const { return taps > 1 ? 2 : 1; }
    __device__ int half() const { return taps > 1 ? (length + 1) / 2 : length; }
    __device__ int period() const { return step() * half(); }
    __device__ int first_value(int coefficient) const { return (step() * coefficient + shift) % period(); }
    __device__ int next_value(int n) const { return n + 1 < period() ? n + 1 : 0; }
    __device__ int stored(int n) const { return n < length ? n : length - 1; }  // an odd length repeats its last value
    __device__ int previous_coefficient(int k) const { return (k ? k : half()) - 1; }
};

__device__ inline Axis make_axis(Index length, Index taps, Index shift, const float* bank, Index width) {
    return {(int)length, (int)taps, (int)shift, bank, bank + width};
}

// Where the band with these high-pass bits is stored; -1 if there is none.
__device__ inline int band_number(int bits, const Axis& x, const Axis& z, const Axis& y) {
    if ((bits & 1) >= x.step() || (bits >> 1 & 1) >= z.step() || bits >> 2 >= y.step()) return -1;
    return (bits & 1) + x.step() * ((bits >> 1 & 1) + z.step() * (bits >> 2));
}

// It makes one coefficient of every band, and shrinks those of the detail bands.
KERNEL analyse_level(Index count, const float* source, float* bands, const float* banks, Index width,
                     Index nx, Index nz, Index ny, Index x_taps, Index z_taps, Index y_taps,
                     Index x_shift, Index z_shift, Index y_shift, float threshold, float firmness) {
    Axis x = make_axis(nx, x_taps, x_shift, banks, width), z = make_axis(nz, z_taps, z_shift, banks + 2 * width, width),
         y = make_axis(ny, y_taps, y_shift, banks + 4 * width, width);
    int places = x.half() * z.half() * y.half();
    FOR_EACH(i, count) {
        const float* volume = source + i / places * nx * nz * ny;
        int place = i % places, row = place / y.half();
        int first_z = z.first_value(row % z.half()), first_y = y.first_value(place % y.half());
        float cube[8] = {};
        for (int a = 0, at_x = x.first_value(row / z.half()); a < x.taps; a++, at_x = x.next_value(at_x)) {
            float square[4] = {};
            for (int b = 0, at_z = first_z; b < z.taps; b++, at_z = z.next_value(at_z)) {
                const float* line = volume + (x.stored(at_x) * z.length + z.stored(at_z)) * y.length;
                float low = 0, high = 0;
                for (int c = 0, at_y = first_y; c < y.taps; c++, at_y = y.next_value(at_y)) {
                    low += y.low[c] * line[y.stored(at_y)];
                    high += y.high[c] * line[y.stored(at_y)];
                }
#pragma unroll
                for (int bits = 0; bits < 4; bits++) square[bits] += (bits & 1 ? z.high : z.low)[b] * (bits & 2 ? high : low);
            }
#pragma unroll
            for (int bits = 0; bits < 8; bits++) cube[bits] += (bits & 1 ? x.high : x.low)[a] * square[bits >> 1];
        }
#pragma unroll
        for (int bits = 0; bits < 8; bits++) {
            int band = band_number(bits, x, z, y);
            float value = cube[bits];
            if (band >= 0) bands[band * count + i] = band ? value * kept_share(value * value, threshold, firmness) : value;
        }
    }
}

// What a low and a high coefficient bring to the even or the odd value of a pair, through this tap or the next.
__device__ inline float merged(const Axis& axis, int tap, int is_odd, float low, float high) {
    return axis.low[tap + is_odd] * low + axis.high[tap + is_odd] * high;
}

// It makes the values that start at one coefficient's place. That coefficient and the earlier ones reach them.
KERNEL synthesise_level(Index count, float* result, const float* bands, const float* banks, Index width,
                        Index nx, Index nz, Index ny, Index x_taps, Index z_taps, Index y_taps,
                        Index x_shift, Index z_shift, Index y_shift) {
    Axis x = make_axis(nx, x_taps, x_shift, banks, width), z = make_axis(nz, z_taps, z_shift, banks + 2 * width, width),
         y = make_axis(ny, y_taps, y_shift, banks + 4 * width, width);
    int places = x.half() * z.half() * y.half();
    FOR_EACH(i, count) {
        int place = i % places, row = place / y.half();
        int own_x = row / z.half(), own_z = row % z.half(), own_y = place % y.half();
        const float* volume = bands + (i - place);
        // Each bit of an index first says high-pass along its axis, and once that axis is merged, odd.
        float cube[8] = {};
        for (int a = 0, at_x = own_x; a < x.taps; a += 2, at_x = x.previous_coefficient(at_x)) {
            float square[8] = {};
            for (int b = 0, at_z = own_z; b < z.taps; b += 2, at_z = z.previous_coefficient(at_z)) {
                float pairs[8] = {};
                for (int c = 0, at_y = own_y; c < y.taps; c += 2, at_y = y.previous_coefficient(at_y)) {
                    const float* own = volume + (at_x * z.half() + at_z) * y.half() + at_y;
                    float values[8];
#pragma unroll
                    for (int bits = 0; bits < 8; bits++) {
                        int band = band_number(bits, x, z, y);
                        values[bits] = band < 0 ? 0 : own[band * count];
                    }
#pragma unroll
                    for (int bits = 0; bits < 8; bits++) pairs[bits] += merged(y, c, bits >> 2, values[bits & 3], values[bits | 4]);
                }
#pragma unroll
                for (int bits = 0; bits < 8; bits++) square[bits] += merged(z, b, bits >> 1 & 1, pairs[bits & 5], pairs[bits | 2]);
            }
#pragma unroll
            for (int bits = 0; bits < 8; bits++) cube[bits] += merged(x, a, bits & 1, square[bits & 6], square[bits | 1]);
        }
        float* made = result + i / places * nx * nz * ny;
        int even_x = x.first_value(own_x), even_z = z.first_value(own_z), even_y = y.first_value(own_y);
#pragma unroll
        for (int bits = 0; bits < 8; bits++) {
            int at_x = bits & 1 ? x.next_value(even_x) : even_x, at_z = bits & 2 ? z.next_value(even_z) : even_z,
                at_y = bits & 4 ? y.next_value(even_y) : even_y;
            if (band_number(bits, x, z, y) >= 0 && at_x < x.length && at_z < z.length && at_y < y.length)
                made[(at_x * z.length + at_z) * y.length + at_y] = cube[bits];
        }
    }
}

KERNEL shrink_divergence(Index count, const float* bands, float* result, const float* thresholds, float firmness,
                         Index n0, Index n1, Index n2) {
    Index per_band = count / 7, component = 8 * per_band, lengths[3] = {n0, n1, n2}, strides[3] = {n1 * n2, n2, 1};
    FOR_EACH(i, count) {
        Index place = per_band + i, band = place / per_band;
        const float* limits = thresholds + 5 * band;
        float share = 1.0f / ((band & 1) + (band >> 1 & 1) + (band >> 2)), mean = 0, spread = 0, before = 0, after = 0;
        for (int a = 0; a < 3; a++) {
            Index j = a * component + place;
            float value = bands[j];
            if (band >> a & 1) {
                mean += share * value;
                continue;
            }
            float behind = bands[j - strides[a] + (i / strides[a] % lengths[a] ? 0 : lengths[a] * strides[a])];
            result[j] = value * kept_share(value * value, limits[a], firmness);
            before += value - behind;
            after += result[j] - behind * kept_share(behind * behind, limits[a], firmness);
        }
        for (int a = 0; a < 3; a++) {
            float deviation = bands[a * component + place] - mean;
            if (band >> a & 1) spread += deviation * deviation;
        }
        float divergent = mean - 0.25f * share * before, kept = kept_share(spread, limits[3], firmness);
        float centre = divergent * kept_share(divergent * divergent, limits[4], firmness) + 0.25f * share * after;
        for (int a = 0; a < 3; a++)
            if (band >> a & 1) result[a * component + place] = centre + kept * (bands[a * component + place] - mean);
    }
}

// ---- Labelling. A thread takes one line.

KERNEL pass_messages(Index count, float* beliefs, float* messages, const float* values, const float* angles,
                     const float* weights, Index choices, Index length, Index inner, float share, float period,
                     float knee, float lever, float pull) {
    Index size = count * length * choices;
    FOR_EACH(line, count) {
        Index origin = line / inner * length * inner + line % inner;
        for (int direction = 0; direction < 2; direction++) {
            float *ahead = messages + direction * size, *back = messages + (1 - direction) * size;
            for (Index step = 0; step < length - 1; step++) {
                Index node = origin + (direction ? length - 1 - step : step) * inner;
                Index target = direction ? node - inner : node + inner;
                float weight = fminf(weights[node], weights[target]), fresh[MOST_CHOICES], lowest = 3e38f;
                if (weight == 0) continue;
                for (Index b = 0; b < choices; b++) {
                    float best = 3e38f;
                    for (Index a = 0; a < choices; a++) {
                        Index from = node * choices + a, to = target * choices + b;
                        float gap = values[from] - values[to];
                        if (period > 0) gap = fold(gap, period);
                        float close = fminf(fabsf(gap), knee), turn = fold(angles[from] - angles[to] - lever * gap, TWO_PI);
                        float cost = close * (2 * fabsf(gap) - close) + pull * turn * turn;
                        best = fminf(best, share * beliefs[from] - back[from] + weight * cost);
                    }
                    fresh[b] = best;
                    lowest = fminf(lowest, best);
                }
                for (Index b = 0; b < choices; b++) {
                    Index to = target * choices + b;
                    beliefs[to] += fresh[b] - lowest - ahead[to];
                    ahead[to] = fresh[b] - lowest;
                }
            }
        }
    }
}

// ---- Patches. A pencil's rows are (pencil, row, y), and its first row holds their mean.

#define WIDTH 5
__device__ inline float cosine(Index frequency, Index place, Index width) {
    return sqrtf((frequency ? 2.0f : 1.0f) / width) * cosf(TWO_PI * frequency * (2 * place + 1) / (4 * width));
}

// Five values, `step` apart, or nothing if the pencil is one wide.
__device__ inline void transform_five(float2* values, int step, Index width, Index inverse) {
    if (width == 1) return;
    float2 sums[WIDTH] = {};
#pragma unroll
    for (int a = 0; a < WIDTH; a++)
#pragma unroll
        for (int b = 0; b < WIDTH; b++) {
            float weight = inverse ? cosine(b, a, WIDTH) : cosine(a, b, WIDTH);
            sums[a] = make_float2(sums[a].x + weight * values[b * step].x, sums[a].y + weight * values[b * step].y);
        }
    for (int a = 0; a < WIDTH; a++) values[a * step] = sums[a];
}

KERNEL transform_pencils(Index count, float2* rows, float2* images, const float2* carrier, Index nx, Index nz, Index ny,
                         Index wide_x, Index wide_z, Index shift_x, Index shift_z, Index inverse) {
    Index along_x = (nx + shift_x + wide_x - 1) / wide_x, along_z = (nz + shift_z + wide_z - 1) / wide_z;
    FOR_EACH(i, count) {
        Index pencil = i / ny, y = i % ny, image = pencil / (along_x * along_z), own = pencil * wide_x * wide_z * ny + y;
        Index x0 = pencil / along_z % along_x * wide_x - shift_x, z0 = pencil % along_z * wide_z - shift_z;
        float2 values[WIDTH * WIDTH];
        for (int row = 0; row < wide_x * wide_z; row++) {
            Index x = x0 + row / wide_z, z = z0 + row % wide_z;
            x = x < 0 ? 0 : x < nx ? x : nx - 1, z = z < 0 ? 0 : z < nz ? z : nz - 1;
            Index voxel = ((image * nx + x) * nz + z) * ny + y;
            values[row] = inverse ? rows[own + row * ny] : times(images[voxel], conjugate(carrier[voxel]));
        }
        for (int z = 0; z < wide_z; z++) transform_five(values + z, wide_z, wide_x, inverse);
        for (int x = 0; x < wide_x; x++) transform_five(values + x * wide_z, 1, wide_z, inverse);
        for (int row = 0; row < wide_x * wide_z; row++) {
            Index x = x0 + row / wide_z, z = z0 + row % wide_z, voxel = ((image * nx + x) * nz + z) * ny + y;
            if (!inverse) rows[own + row * ny] = values[row];
            else if (x >= 0 && x < nx && z >= 0 && z < nz) images[voxel] = times(values[row], carrier[voxel]);
        }
    }
}

KERNEL shrink_rows(Index count, float2* shrunk, const float2* rows, Index ny, Index rows_each, float threshold) {
    FOR_EACH(i, count) {
        Index y = i % ny;
        float2 near[2 * WIDTH - 1], sum = make_float2(0, 0);
        for (int k = 0; k < 2 * WIDTH - 1; k++) near[k] = rows[i - y + modulo(y + k - WIDTH + 1, ny)];
#pragma unroll
        for (int start = 0; start < WIDTH; start++) {
            float2 patch[WIDTH];
            for (int k = 0; k < WIDTH; k++) patch[k] = near[start + k];
            transform_five(patch, 1, WIDTH, 0);
#pragma unroll
            for (int k = 0; k < WIDTH; k++) {
                float least = k == 0 && i / ny % rows_each == 0 ? 0 : threshold;
                float weight = cosine(k, WIDTH - 1 - start, WIDTH) / WIDTH;
                sum.x += weight * patch[k].x * kept_share(patch[k].x * patch[k].x, least, 1);
                sum.y += weight * patch[k].y * kept_share(patch[k].y * patch[k].y, least, 1);
            }
        }
        shrunk[i] = sum;
    }
}
