// Matrix products whose operands stay where they lie.
//
// Symmetry cuts most products into thin pieces, which BLAS takes longer to pack than to multiply.
// The rows here come from a list, so that many such pieces fill the registers together.
#pragma once

#include <cstring>
#include <utility>

#include "blas.hpp"
#include "strings.hpp"

namespace diagccmc::dense {

#ifdef __AVX2__
constexpr int register_bytes = 32;
// With wider registers than this build's, BLAS wins the large pieces.
inline const bool blas_is_quicker = (__builtin_cpu_init(), __builtin_cpu_supports("avx512f"));
#else
constexpr int register_bytes = 16;
constexpr bool blas_is_quicker = true;
#endif
// In elements: the least side of a piece for BLAS, and how far past its end a line may be touched.
constexpr int64_t least_for_blas = 48, slack = 8;

inline int64_t padded(int64_t size) { return ceiling(size, slack) * slack; }

// Calls body(k) for k = 0 ... n - 1 as constants, with which arrays can stay in registers.
template <int n>
[[gnu::flatten, gnu::always_inline]] inline void unrolled(auto&& body) {
    [&]<int... k>(std::integer_sequence<int, k...>) {
        (body(std::integral_constant<int, k>()), ...);
    }(std::make_integer_sequence<int, n>());
}

template <class Real, int bytes = register_bytes>
struct Lanes {
    static constexpr int64_t count = bytes / sizeof(Real);
    typedef Real Values __attribute__((vector_size(bytes)));
    Values values;

    static Lanes at(const Real* from) {
        Lanes lanes;
        return std::memcpy(&lanes, from, bytes), lanes;
    }
    void put(Real* to) const { std::memcpy(to, this, bytes); }
    Real total() const {
        if constexpr (count == 2) {
            return values[0] + values[1];
        } else {
            Lanes<Real, bytes / 2> halves[2];
            std::memcpy(halves, this, bytes);
            return Lanes<Real, bytes / 2>{halves[0].values + halves[1].values}.total();
        }
    }
};

// Some consecutive rows of the left matrix, and where their products are added.
template <class Real>
struct Band {
    Range rows;
    Real* out;
    int64_t stride;
    Real factor;
};

template <class Real>
struct Matrix {
    const Real* values;
    int64_t stride;
};

// Each line of `right` must be followed by zeros, to the end of a register.
template <class Real>
class Multiplier {
public:
    // out[i][j] += factor Σ left[i][k] right[k][j]. `right` has lines only for the k in `runs`.
    void outer(std::span<const Band<Real>> bands, Matrix<Real> left, std::span<const Range> runs,
               Matrix<Real> right, int64_t n) {
        list_rows(bands, left, n, runs.front().size, [&](const Band<Real>& band, const Real* rows) {
            const Real* lines = right.values;
            for (Range run : runs)
                multiply<Real>(band.rows.size, n, run.size, band.factor, rows + run.first,
                               left.stride, std::exchange(lines, lines + run.size * right.stride),
                               right.stride, false, 1, band.out, band.stride);
        });
        int64_t depth = 0;
        const auto flush = [&] {
            for (size_t top = 0; top < rows_.size(); top += cached_rows)
                outer_panels(top, std::min<int64_t>(cached_rows, rows_.size() - top), right, n);
            right.values += std::exchange(depth, 0) * right.stride, runs_.clear();
        };
        for (Range run : runs)
            for (int64_t parts = ceiling(run.size, cached_depth), k = 0; k < parts; ++k) {
                const Range part = part_of(run.size, k, parts);
                if (depth + part.size > cached_depth) flush();
                runs_.push_back({run.first + part.first, part.size}), depth += part.size;
            }
        flush();
    }

    // out[i][j] += factor Σ left[i][k] right[j][k]. Past their ends, lines of `left` are finite.
    void inner(std::span<const Band<Real>> bands, Matrix<Real> left, int64_t depth,
               Matrix<Real> right, int64_t n) {
        list_rows(bands, left, n, depth, [&](const Band<Real>& band, const Real* rows) {
            multiply<Real>(band.rows.size, n, depth, band.factor, rows, left.stride, right.values,
                           right.stride, true, 1, band.out, band.stride);
        });
        const int64_t m = rows_.size(), registers = ceiling(depth, L::count);
        for (int64_t parts = ceiling(registers, cached_registers), k = 0; k < parts; ++k)
            for (int64_t top = 0; top < m; top += cached_rows)
                for (int64_t j = 0; j < n; j += 4)
                    for (int64_t i = top; i < std::min(top + cached_rows, m); i += 3)
                        dots[std::min<int64_t>(m - i, 3) - 1][std::min<int64_t>(n - j, 4) - 1](
                            &rows_[i], part_of(registers, k, parts),
                            {right.values + j * right.stride, right.stride}, j);
    }

private:
    using L = Lanes<Real>;
    struct Row {
        const Real* left;
        Real* out;
        Real factor;
    };
    // A few columns of this depth stay in the L1 cache, and this many rows of it in the L2.
    static constexpr int64_t cached_depth = 256, cached_registers = 128, cached_rows = 72;
    static constexpr int sums = 12;  // of 16 registers

    void list_rows(std::span<const Band<Real>> bands, Matrix<Real> left, int64_t n, int64_t depth,
                   auto&& by_blas) {
        rows_.clear();
        for (const Band<Real>& band : bands) {
            const Real* rows = left.values + band.rows.first * left.stride;
            if (blas_is_quicker && std::min({band.rows.size, n, depth}) >= least_for_blas &&
                std::max({band.rows.size, n, left.stride}) < longest_for_blas)
                by_blas(band, rows);
            else
                for (int64_t i = 0; i < band.rows.size; ++i)
                    rows_.push_back(
                        {rows + i * left.stride, band.out + i * band.stride, band.factor});
        }
    }

    void outer_panels(int64_t top, int64_t m, Matrix<Real> right, int64_t n) const {
        const int64_t registers = ceiling(n, L::count), widest = m <= 3             ? 4
                                                                 : m == 5 || m == 6 ? 2
                                                                                    : 3;
        for (int64_t done = 0, width; done < registers; done += width) {
            const int64_t left = registers - done, edge = done * L::count;
            width = left == 4 && widest == 3 ? 2 : std::min(left, widest);
            const int64_t height = std::min<int64_t>(sums / width, 6);
            for (int64_t i = 0; i < m; i += height)
                outers[std::min(height, m - i) - 1][width - 1](
                    &rows_[top + i], runs_, {right.values + edge, right.stride}, edge);
        }
    }

    template <int height, int width>
    static void outer_block(const Row* rows, std::span<const Range> runs, Matrix<Real> right,
                            int64_t edge) {
        if constexpr (height * width <= sums) {
            typename L::Values block[height][width] = {};
            for (Range run : runs)
                for (int64_t k = run.first; k < run.end(); ++k, right.values += right.stride)
                    unrolled<height>([&](auto i) {
                        unrolled<width>([&](auto j) {
                            block[i][j] +=
                                rows[i].left[k] * L::at(right.values + j * L::count).values;
                        });
                    });
            unrolled<height>([&](auto i) {
                const auto [_, out, factor] = rows[i];
                unrolled<width>([&, out = out, factor = factor](auto j) {
                    Real* to = out + edge + j * L::count;
                    L{L::at(to).values + factor * block[i][j]}.put(to);
                });
            });
        }
    }

    template <int height, int width>
    static void inner_block(const Row* rows, Range registers, Matrix<Real> right, int64_t edge) {
        typename L::Values block[height][width] = {};
        for (int64_t k = registers.first * L::count; k < registers.end() * L::count; k += L::count)
            unrolled<width>([&](auto j) {
                const L column = L::at(right.values + j * right.stride + k);
                unrolled<height>(
                    [&](auto i) { block[i][j] += L::at(rows[i].left + k).values * column.values; });
            });
        unrolled<height>([&](auto i) {
            unrolled<width>(
                [&](auto j) { rows[i].out[edge + j] += rows[i].factor * L{block[i][j]}.total(); });
        });
    }

    template <int h>
    static constexpr std::array outer_row{outer_block<h, 1>, outer_block<h, 2>, outer_block<h, 3>,
                                          outer_block<h, 4>};
    template <int h>
    static constexpr std::array inner_row{inner_block<h, 1>, inner_block<h, 2>, inner_block<h, 3>,
                                          inner_block<h, 4>};
    // By height and width.
    static constexpr std::array outers{outer_row<1>, outer_row<2>, outer_row<3>,
                                       outer_row<4>, outer_row<5>, outer_row<6>};
    static constexpr std::array dots{inner_row<1>, inner_row<2>, inner_row<3>};

    std::vector<Row> rows_;
    std::vector<Range> runs_;
};

}  // namespace diagccmc::dense
