// The vertex of four particles, from its factors: <ab|ef> = Σ left[a][e][Q] right[b][f][Q].
#pragma once

#include "../dense/gemm.hpp"
#include "panel.hpp"

namespace diagccmc::hybrid {

class Vvvv {
public:
    static constexpr int padding = 16;  // each vector over Q is filled up with zeros to so many

    // Both are by a × count + e. For one a, the e of one charge follow each other. Lines of
    // opposite spins have the length 0.
    Vvvv(const Lines& lines, const float* left, const float* right, std::vector<int64_t> starts,
         std::vector<int> lengths)
        : lines(lines),
          singles(*lines.strings[particles][1]),
          values_{left, right},
          starts_(std::move(starts)),
          lengths_(std::move(lengths)) {}

    // <ab|ef>, with no exchange.
    float element(Line a, Line b, Line e, Line f) const {
        return dot(vector(0, a, e), vector(1, b, f), std::min(length(a, e), length(b, f)));
    }
    float norm(Line a, Line e) const {
        return std::sqrt(dot(vector(0, a, e), vector(0, a, e), length(a, e)));
    }

    // A vector over the particles of one charge.
    struct Amplitudes : Signed {
        Charge charge;
    };
    // Each Σ factor[a][e][Q] amplitudes[e] that one excitor has needed so far.
    struct Halves {
        std::vector<std::array<const float*, 2>> keys;
        std::vector<size_t> starts;
        std::vector<float> values;

        void clear() { keys.clear(), starts.clear(), values.clear(); }
    };

    // Σ <ab|ef> first[e] last[f], without their signs.
    float between(Line a, Line b, Amplitudes first, Amplitudes last, Halves& halves) const {
        const int size = length(a, leading(first.charge));
        if (!size) return 0;
        const size_t left = half(0, a, first, halves), right = half(1, b, last, halves);
        return dot(&halves.values[left], &halves.values[right], size);
    }

    // out += W x, in a row whose particles have this charge. The doubles dress the vertex:
    // W[ab, ef] = <ab||ef> + Σ doubles[ab][kl] oovv[ef][kl].
    void add_to_row(Charge charge, const float* x, float* out, const Panel& doubles,
                    const Panel& oovv, int threads) const {
        const Strings& pairs = *lines.strings[particles][2];
        const Merge merge = lines.tables[particles]->merge(2, lines.rank - 2);
        for (Charge of_pair : pairs.charges) {
            const Range own = pairs.ranges[of_pair];
            const Range rests =
                lines.strings[particles][lines.rank - 2]->ranges[minus(charge, of_pair)];
            const int64_t width = ceiling(rests.size, padding) * padding;
            const auto each = [&](auto&& visit) {
                for (int64_t k = 0; k < own.size; ++k)
                    for (int64_t r = 0; r < rests.size; ++r)
                        if (const Entry entry = merge(own.first + k, rests.first + r); entry.sign())
                            visit(k * width + r, entry.position(), entry.sign());
            };
            if (!width) continue;
            std::vector<float> before(own.size * width), after(before.size());
            each([&](int64_t at, Id column, int sign) { before[at] = sign * x[column]; });
            add_bare(own, {before.data(), width}, after.data(), threads);
            add_dressing(own, {before.data(), width}, after.data(), doubles, oovv);
            each([&](int64_t at, Id column, int sign) { out[column] += sign * after[at]; });
        }
    }

    const Lines& lines;
    const Strings& singles;

private:
    using Register = dense::Lanes<float>;
    static constexpr int strip_height = 24;

    static float dot(const float* a, const float* b, int size) {
        Register sum{};
        for (int k = 0; k < size; k += Register::count)
            sum.values += Register::at(a + k).values * Register::at(b + k).values;
        return sum.total();
    }
    static void add(float* __restrict to, float factor, const float* from, int64_t size) {
        for (int64_t k = 0; k < size; ++k) to[k] += factor * from[k];
    }

    int length(Line a, Line e) const { return lengths_[a * singles.count() + e]; }
    const float* vector(int side, Line a, Line e) const {
        return values_[side] + starts_[a * singles.count() + e];
    }
    Line leading(Charge charge) const { return *singles.lines(singles.ranges[charge].first); }

    size_t half(int side, Line a, Amplitudes amplitudes, Halves& halves) const {
        const Line e = leading(amplitudes.charge);
        const std::array key{vector(side, a, e), amplitudes.values};
        const size_t at = std::ranges::find(halves.keys, key) - halves.keys.begin();
        if (at < halves.keys.size()) return halves.starts[at];
        const size_t start = halves.values.size(), size = length(a, e);
        halves.keys.push_back(key), halves.starts.push_back(start);
        halves.values.resize(start + size);
        for (int64_t k = 0; k < singles.ranges[amplitudes.charge].size; ++k)
            add(&halves.values[start], amplitudes.values[k], key[0] + k * size, size);
        return start;
    }

    // Both matrices have a line for each of these pairs. The vertex is made a strip at a time.
    void add_bare(Range pairs, Matrix<float> x, float* out, int threads) const {
        const Merge merge = lines.tables[particles]->merge(1, 1);
        parallel(threads, ceiling(pairs.size, strip_height), [&](int part) {
            const int64_t top = part * strip_height;
            const int64_t height = std::min<int64_t>(strip_height, pairs.size - top);
            std::vector<float> strip(height * pairs.size), block;
            Multiplier<float> multiplier;
            for (int64_t k = 0; k < height; ++k) {
                const Line* ab = lines.strings[particles][2]->lines(pairs.first + top + k);
                const Charge total =
                    plus(lines.charge(particles, ab[0]), lines.charge(particles, ab[1]));
                for (Charge charge : singles.charges) {
                    const Range es = singles.ranges[charge],
                                fs = singles.ranges[minus(total, charge)];
                    const int size = length(ab[0], leading(charge));
                    if (!size || !fs.size) continue;
                    block.assign(es.size * fs.size, 0);
                    const Band<float> band{{0, es.size}, block.data(), fs.size, 1};
                    multiplier.inner({&band, 1}, {vector(0, ab[0], leading(charge)), size}, size,
                                     {vector(1, ab[1], *singles.lines(fs.first)), size}, fs.size);
                    for (int64_t e = 0; e < es.size; ++e)
                        for (int64_t f = 0; f < fs.size; ++f) {
                            const Entry entry = merge(es.first + e, fs.first + f);
                            strip[k * pairs.size + entry.place()] +=
                                merge.sign * entry.sign() * block[e * fs.size + f];
                        }
                }
            }
            const Band<float> band{{0, height}, out + top * x.stride, x.stride, 1};
            const Range all{0, pairs.size};
            multiplier.outer({&band, 1}, {strip.data(), pairs.size}, {&all, 1}, x, x.stride);
        });
    }

    void add_dressing(Range pairs, Matrix<float> x, float* out, const Panel& doubles,
                      const Panel& oovv) const {
        const Strings& strings = *lines.strings[particles][2];
        const int count = doubles.inner.size[strings.charge_of[pairs.first]];
        std::vector<float> inner(count * x.stride);
        for (int64_t k = 0; k < pairs.size; ++k) {
            const float* vertex = oovv.at({}, string_of(strings, pairs.first + k)).values;
            for (int j = 0; j < count; ++j)
                add(&inner[j * x.stride], vertex[j], x.values + k * x.stride, x.stride);
        }
        for (int64_t k = 0; k < pairs.size; ++k) {
            const float* t = doubles.at({}, string_of(strings, pairs.first + k)).values;
            for (int j = 0; j < count; ++j)
                add(out + k * x.stride, t[j], &inner[j * x.stride], x.stride);
        }
    }

    std::array<const float*, 2> values_;
    std::vector<int64_t> starts_;
    std::vector<int> lengths_;
};

}  // namespace diagccmc::hybrid
