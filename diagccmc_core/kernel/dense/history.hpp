// The steps that DIIS remembers. `equations/diis.py` says what they are.
#pragma once

#include <cmath>
#include <limits>

#include "../common/memory.hpp"
#include "../common/parallel.hpp"
#include "gemm.hpp"

namespace diagccmc::dense {

// Some vectors. After their first `whole` elements, they are integers of a quarter of the size.
template <class Real>
class Steps {
public:
    static constexpr int64_t piece = 128;  // elements with one scale
    using Piece = std::array<Real, piece>;

    Steps(int count, int64_t size, int64_t whole)
        : n_whole_(ceiling(std::min(size, whole), piece)),
          n_rounded_(ceiling(size, piece) - n_whole_),
          whole_(count * n_whole_),
          rounded_(count * n_rounded_) {}

    void write(int number, int64_t at, const Piece& values) {
        if (at < n_whole_) return void(whole_[number * n_whole_ + at] = values);
        auto& [scale, integers] = rounded_[number * n_rounded_ + at - n_whole_];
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
    using Integer = std::conditional_t<sizeof(Real) == 4, int8_t, int16_t>;
    struct Rounded {
        Real scale;
        std::array<Integer, piece> integers;
    };

    void read(int number, int64_t at, auto&& visit) const {
        if (at < n_whole_) return visit(1, whole_[number * n_whole_ + at].data());
        const Rounded& found = rounded_[number * n_rounded_ + at - n_whole_];
        visit(found.scale, found.integers.data());
    }

    int64_t n_whole_, n_rounded_;
    RawTable<Piece> whole_;
    RawTable<Rounded> rounded_;
};

template <class Real>
class History {
public:
    History(int length, int64_t size, int64_t whole, int threads)
        : size(size),
          threads_(threads),
          updates_(length, size, whole),
          jumps_(length, size, whole) {}

    // Keeps this as update number `newest`, and returns its overlaps with the first `count`.
    std::vector<double> add_update(const Real* update, int newest, int count) {
        std::vector<double> sums(n_parts() * count), overlaps(count);
        each_piece([&](int64_t part, int64_t at, int64_t first, int64_t length) {
            Piece values{}, kept{};
            std::copy_n(update + first, length, values.data());
            updates_.write(newest, at, values), updates_.add(newest, at, 1, kept);
            for (int k = 0; k < count; ++k) sums[part * count + k] += updates_.dot(k, at, kept);
        });
        for (size_t k = 0; k < sums.size(); ++k) overlaps[k % count] += sums[k];
        return overlaps;
    }

    // Adds this mix of the steps to `trial`, and keeps it as jump number `newest`.
    void jump(Real* trial, int newest, const std::vector<double>& of_updates,
              const std::vector<double>& of_jumps) {
        each_piece([&](int64_t, int64_t at, int64_t first, int64_t length) {
            Piece sum{};
            for (int k = 0; k < std::ssize(of_updates); ++k) {
                updates_.add(k, at, of_updates[k], sum);
                if (k != newest) jumps_.add(k, at, of_jumps[k], sum);
            }
            jumps_.write(newest, at, sum);
            for (int64_t k = 0; k < length; ++k) trial[first + k] += sum[k];
        });
    }

    const int64_t size;

private:
    using Piece = typename Steps<Real>::Piece;
    static constexpr int64_t piece = Steps<Real>::piece, part_size = 512 * piece;

    int64_t n_parts() const { return ceiling(size, part_size); }

    void each_piece(auto&& visit) const {
        parallel(n_parts() > 1 ? threads_ : 1, n_parts(), [&](int64_t part) {
            const int64_t end = std::min((part + 1) * part_size, size);
            for (int64_t first = part * part_size; first < end; first += piece)
                visit(part, first / piece, first, std::min(piece, end - first));
        });
    }

    int threads_;
    Steps<Real> updates_, jumps_;
};

}  // namespace diagccmc::dense
