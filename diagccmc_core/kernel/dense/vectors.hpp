// What an iteration does to each element between its products. NumPy would leave it to one thread.
#pragma once

#include <bit>
#include <cmath>

#include "../common/parallel.hpp"
#include "strings.hpp"

namespace diagccmc::dense {

// Calls visit(number, range) for pieces that do not depend on the threads.
constexpr int64_t vector_piece = 1 << 13;
inline void each_piece(int64_t size, int threads, auto&& visit) {
    const int64_t count = ceiling(size, vector_piece);
    const int parts = size_t(size) > least_shared ? threads : 1;
    parallel(parts, [&](int part) {
        const Range mine = part_of(count, part, parts);
        for (int64_t k = mine.first; k < mine.end(); ++k)
            visit(k, Range{k * vector_piece, std::min(vector_piece, size - k * vector_piece)});
    });
}

// to = factor × from, or to += that. Without `from`, to = 0.
template <class Real>
void assign(Real* to, const Real* from, int64_t size, Real factor, bool adds, int threads) {
    each_piece(size, threads, [=](int64_t, Range piece) {
        if (!from) std::fill_n(to + piece.first, piece.size, Real(0));
        for (int64_t k = piece.first; from && k < piece.end(); ++k)
            to[k] = adds ? to[k] + factor * from[k] : factor * from[k];
    });
}

// Summed in double precision.
template <class Real>
double dot(const Real* a, const Real* b, int64_t size, int threads) {
    std::vector<double> sums(ceiling(size, vector_piece));
    each_piece(size, threads, [&](int64_t number, Range piece) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t k = piece.first; k < piece.end(); ++k) sum += double(a[k]) * b[k];
        sums[number] = sum;
    });
    return std::accumulate(sums.begin(), sums.end(), 0.0);
}

// For each piece, its largest magnitude, or NaN.
template <class Real>
void largest(std::span<const Real> values, int threads, Real* found) {
    // Magnitudes are ordered as their bits are, with NaN above all.
    using Bits = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;
    each_piece(values.size(), threads, [&](int64_t number, Range piece) {
        Bits most = 0;
        for (Real x : values.subspan(piece.first, piece.size))
            most = std::max(most, std::bit_cast<Bits>(std::abs(x)));
        found[number] = std::bit_cast<Real>(most);
    });
}

// How a residual becomes a step.
template <class Real>
struct Preconditioner {
    Real time_step, shift, floor;
    bool is_signed;  // if not, a negative Fock energy is raised to the floor too

    // Turns ω[rows][columns] into -δτ ω / D, and returns Σ ω² / |D|.
    double apply(Real* values, std::span<const Real> rows, std::span<const Real> columns,
                 int threads) const {
        const int64_t width = columns.size(), size = rows.size() * width;
        std::vector<double> weights(ceiling(size, vector_piece));
        each_piece(size, threads, [&](int64_t number, Range piece) {
            for (int64_t at = piece.first; at < piece.end();) {
                const int64_t first = at % width, count = std::min(width - first, piece.end() - at);
                weights[number] +=
                    apply(values + at, rows[at / width] + shift, &columns[first], count);
                at += count;
            }
        });
        return std::accumulate(weights.begin(), weights.end(), 0.0);
    }

private:
    Real apply(Real* __restrict values, Real of_row, const Real* columns, int64_t count) const {
        const Real step = -time_step, least = floor, of_negative = is_signed ? -1 : 1;
        Real weight = 0;
#pragma omp simd reduction(+ : weight)
        for (int64_t k = 0; k < count; ++k) {
            const Real gap = of_row + columns[k], sign = gap < 0 ? of_negative : 1;
            const Real size = sign * gap, quotient = values[k] / (size > least ? size : least);
            weight += quotient * values[k], values[k] = step * sign * quotient;
        }
        return weight;
    }
};

}  // namespace diagccmc::dense
