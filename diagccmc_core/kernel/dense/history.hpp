// The steps that DIIS remembers, for some elements of its vectors. `equations/diis.py` says what
// they are, and holds their bytes.
#pragma once

#include <array>
#include <cmath>
#include <limits>

#include "../common/parallel.hpp"
#include "gemm.hpp"

namespace diagccmc::dense {

// Some vectors, `stride` bytes apart. If they are rounded, it is to integers of a quarter the size.
template <class Real>
struct Steps {
    static constexpr int64_t piece = 128;  // elements with one scale
    using Piece = std::array<Real, piece>;
    using Integer = std::conditional_t<sizeof(Real) == 4, int8_t, int16_t>;
    struct Rounded {
        Real scale;
        std::array<Integer, piece> integers;
    };

    uint8_t* bytes;
    int64_t stride;
    int count;
    bool is_rounded;

    static int64_t n_bytes(int64_t size, bool is_rounded) {
        return ceiling(size, piece) * (is_rounded ? sizeof(Rounded) : sizeof(Piece));
    }

    void write(int number, int64_t at, const Piece& values) const {
        if (!is_rounded) return void(place<Piece>(number, at) = values);
        auto& [scale, integers] = place<Rounded>(number, at);
        Real largest = 0;
#pragma omp simd reduction(max : largest)
        for (int k = 0; k < piece; ++k) largest = std::max(largest, std::abs(values[k]));
        scale = largest / std::numeric_limits<Integer>::max();
        const Real inverse = 1 / (scale + std::numeric_limits<Real>::min());
        for (int k = 0; k < piece; ++k)
            integers[k] = int(values[k] * inverse + std::copysign(Real(0.5), values[k]));
    }

    // sum += factor × that piece
    void add(int number, int64_t at, Real factor, Piece& sum) const {
        read(number, at, [&](Real scale, const auto* __restrict values) {
            for (int k = 0; k < piece; ++k) sum[k] += factor * scale * values[k];
        });
    }

    Real dot(int number, int64_t at, const Piece& other) const {
        Real total = 0;
        read(number, at, [&](Real scale, const auto* values) {
            Real sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int k = 0; k < piece; ++k) sum += other[k] * values[k];
            total = scale * sum;
        });
        return total;
    }

private:
    template <class Stored>
    Stored& place(int number, int64_t at) const {
        return reinterpret_cast<Stored*>(bytes + number * stride)[at];
    }

    void read(int number, int64_t at, auto&& visit) const {
        if (!is_rounded) return visit(1, place<Piece>(number, at).data());
        const Rounded& found = place<Rounded>(number, at);
        visit(found.scale, found.integers.data());
    }
};

template <class Real>
struct History {
    int64_t size;
    int newest, threads;

    // Keeps this as the newest update, and returns its overlaps with all of them.
    std::vector<double> add_update(const Real* update, Steps<Real> updates) const {
        const int count = updates.count;
        std::vector<double> sums(n_parts() * count), overlaps(count);
        each_piece([&](int64_t part, int64_t at, int64_t first, int64_t length) {
            Piece values{}, kept{};
            std::copy_n(update + first, length, values.data());
            updates.write(newest, at, values), updates.add(newest, at, 1, kept);
            for (int k = 0; k < count; ++k) sums[part * count + k] += updates.dot(k, at, kept);
        });
        for (size_t k = 0; k < sums.size(); ++k) overlaps[k % count] += sums[k];
        return overlaps;
    }

    // Adds this mix of the steps to `trial`, and keeps it as the newest jump.
    void jump(Real* trial, Steps<Real> updates, Steps<Real> jumps, const double* of_updates,
              const double* of_jumps) const {
        each_piece([&](int64_t, int64_t at, int64_t first, int64_t length) {
            Piece sum{};
            for (int k = 0; k < updates.count; ++k) {
                updates.add(k, at, of_updates[k], sum);
                if (k != newest) jumps.add(k, at, of_jumps[k], sum);
            }
            jumps.write(newest, at, sum);
            for (int64_t k = 0; k < length; ++k) trial[first + k] += sum[k];
        });
    }

private:
    using Piece = typename Steps<Real>::Piece;
    static constexpr int64_t piece = Steps<Real>::piece, part_size = 512 * piece;

    int64_t n_parts() const { return ceiling(size, part_size); }

    void each_piece(auto&& visit) const {
        parallel(n_parts() > 1 ? threads : 1, n_parts(), [&](int64_t part) {
            const int64_t end = std::min((part + 1) * part_size, size);
            for (int64_t first = part * part_size; first < end; first += piece)
                visit(part, first / piece, first, std::min(piece, end - first));
        });
    }
};

}  // namespace diagccmc::dense
