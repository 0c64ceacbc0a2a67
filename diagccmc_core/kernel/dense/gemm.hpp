// Matrix products whose operands stay where they lie.
//
// Symmetry cuts most products into thin pieces, which would take longer to pack than to multiply.
// The rows here come from a list, so that many such pieces fill the registers together.
#pragma once

#include "lanes.hpp"

namespace diagccmc::dense {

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
        list_rows(bands, left);
        int64_t depth = 0;
        const auto flush = [&] {
            census.count(double(rows_.size()) * n * depth);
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
        list_rows(bands, left);
        census.count(double(rows_.size()) * n * depth);
        const int64_t m = rows_.size(), registers = ceiling(depth, L::count);
        for (int64_t parts = ceiling(registers, cached_registers), k = 0; k < parts; ++k)
            for (int64_t top = 0; top < m; top += cached_rows)
                for (int64_t j = 0; j < n; j += 4)
                    for (int64_t i = top; i < std::min(top + cached_rows, m); i += tallest_dots)
                        dots[std::min<int64_t>(m - i, tallest_dots) - 1]
                            [std::min<int64_t>(n - j, 4) - 1](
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
    static constexpr int64_t cached_depth = 256,
                             cached_registers = 4096 / std::max(register_bytes, 32),
                             cached_rows = 72;
    static constexpr int tallest = n_sums > 12 ? 8 : 6, tallest_dots = n_sums / 4;

    void list_rows(std::span<const Band<Real>> bands, Matrix<Real> left) {
        rows_.clear();
        for (const auto& [rows, out, stride, factor] : bands)
            for (int64_t i = 0; i < rows.size; ++i)
                rows_.push_back(
                    {left.values + (rows.first + i) * left.stride, out + i * stride, factor});
    }

    void outer_panels(int64_t top, int64_t m, Matrix<Real> right, int64_t n) const {
        const int64_t registers = ceiling(n, L::count);
        const int64_t widest = m <= n_sums / 4 ? 4 : m > n_sums / 3 && m <= tallest ? 2 : 3;
        for (int64_t done = 0, width; done < registers; done += width) {
            const int64_t left = registers - done, edge = done * L::count;
            width = left == 4 && widest == 3 ? (n_sums > 12 ? 4 : 2) : std::min(left, widest);
            const int64_t blocks = ceiling(m, std::min<int64_t>(n_sums / width, tallest));
            for (int64_t block = 0, i = 0; block < blocks; ++block) {
                const int64_t height = m / blocks + (block < m % blocks);
                outers[height - 1][width - 1](&rows_[top + std::exchange(i, i + height)], runs_,
                                              {right.values + edge, right.stride}, edge);
            }
        }
    }

    template <int height, int width>
    static void outer_block(const Row* rows, std::span<const Range> runs, Matrix<Real> right,
                            int64_t edge) {
        if constexpr (height * width <= n_sums) {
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

    // By height and width.
    static constexpr auto outers = []<int... h>(std::integer_sequence<int, h...>) {
        return std::array{std::array{outer_block<h + 1, 1>, outer_block<h + 1, 2>,
                                     outer_block<h + 1, 3>, outer_block<h + 1, 4>}...};
    }(std::make_integer_sequence<int, tallest>());
    static constexpr auto dots = []<int... h>(std::integer_sequence<int, h...>) {
        return std::array{std::array{inner_block<h + 1, 1>, inner_block<h + 1, 2>,
                                     inner_block<h + 1, 3>, inner_block<h + 1, 4>}...};
    }(std::make_integer_sequence<int, tallest_dots>());

    std::vector<Row> rows_;
    std::vector<Range> runs_;
};

}  // namespace diagccmc::dense
