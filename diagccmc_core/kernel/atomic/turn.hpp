// From pairs of atomic orbitals to the pairs of orbitals of one irrep, for a few cases at a time.
#pragma once

#include "hermite.hpp"

namespace diagccmc::atomic {

// The orbitals of one irrep, over its symmetry orbitals.
struct Irrep {
    // Each symmetry orbital is a few functions with their factors. Their first functions ascend.
    std::vector<std::vector<std::pair<int, double>>> functions;
    std::vector<int> orbitals;
    std::vector<double> coefficients;  // [orbital][symmetry orbital]

    // How many symmetry orbitals have a function below this one.
    int64_t reaching(int end) const {
        return std::ranges::count_if(functions, [&](auto& each) { return each[0].first < end; });
    }
};

class Turn {
public:
    static constexpr int64_t widest = widest_panel * L::count;

    // `places` has, by [p][q], the number of each pair among those of its irrep.
    Turn(std::vector<Irrep> irreps, std::vector<int> places)
        : irreps_(std::move(irreps)), places_(std::move(places)) {
        for (const Irrep& each : irreps_) {
            n_functions += each.functions.size(), n_orbitals_ += each.orbitals.size();
            tallest_ = std::max<int64_t>(tallest_, each.functions.size());
        }
    }

    int64_t n_functions = 0;
    int64_t scratch_size() const { return (n_orbitals_ + 1) * pitch(tallest_) * widest; }

    // line(μ, ν) gives `width` registers, or null for zeros, as it must from function `end` on.
    // All are read before take(place of the pair, registers) is first called.
    template <int width>
    void apply(int irrep, int end, auto&& line, auto&& take, double* scratch) const {
        constexpr int64_t size = width * L::count;
        double *panel = scratch, *quarter = panel + tallest_ * size;
        const auto each_block = [&](auto&& visit) {
            for (int h = 0; h < std::ssize(irreps_); ++h)
                if (h >= (h ^ irrep)) visit(irreps_[h], irreps_.at(h ^ irrep), h);
        };
        std::array<double*, 8> quarters;  // each [outer orbital][inner symmetry orbital]
        each_block([&](const Irrep& outer, const Irrep& inner, int h) {
            const int64_t depth = outer.reaching(end), height = inner.reaching(end);
            quarters[h] =
                std::exchange(quarter, quarter + outer.orbitals.size() * pitch(height) * size);
            for (int64_t i = 0; i < height && !inner.orbitals.empty(); ++i) {
                for (int64_t k = 0; k < depth; ++k)
                    put<width>(adapted<width>(inner.functions[i], outer.functions[k], line),
                               panel + k * size);
                multiply<width>(outer, outer.orbitals.size(), panel, depth, [&](int p, auto sums) {
                    put<width>(sums, quarters[h] + (p * pitch(height) + i) * size);
                });
            }
        });
        each_block([&](const Irrep& outer, const Irrep& inner, int h) {
            const int64_t depth = inner.reaching(end);
            for (int64_t p = 0; p < std::ssize(outer.orbitals); ++p) {
                const int* places = &places_[outer.orbitals[p] * n_orbitals_];
                multiply<width>(inner, irrep ? inner.orbitals.size() : p + 1,
                                quarters[h] + p * pitch(depth) * size, depth,
                                [&](int q, auto sums) { take(places[inner.orbitals[q]], sums); });
            }
        });
    }

private:
    template <int width>
    using Line = std::array<L, width>;

    // An odd number of lines spreads them over the cache.
    static int64_t pitch(int64_t height) { return height | 1; }

    template <int width>
    static void put(const Line<width>& line, double* to) {
        unrolled<width>([&](auto j) { line[j].put(to + j * L::count); });
    }

    template <int width>
    static Line<width> adapted(const auto& left, const auto& right, auto&& line) {
        Line<width> sums{};
        for (const auto& [mu, of_mu] : left)
            for (const auto& [nu, of_nu] : right)
                if (const double* from = line(mu, nu))
                    unrolled<width>([&, factor = of_mu * of_nu](auto j) {
                        sums[j].values += factor * L::at(from + j * L::count).values;
                    });
        return sums;
    }

    // For the first `count` orbitals.
    template <int width>
    static void multiply(const Irrep& irrep, int64_t count, const double* panel, int64_t depth,
                         auto&& take) {
        census.count(double(count) * depth * width * L::count);
        for (int64_t top = 0; top < count; top += block_height) {
            RowStarts<double> rows;
            for (int64_t i = 0; i < block_height; ++i)
                rows[i] = irrep.coefficients.data() +
                          std::min(top + i, count - 1) * irrep.functions.size();
            Line<width> made[block_height];
            sum_block<width>(rows, panel, depth, made);
            for (int64_t i = 0; i < std::min<int64_t>(block_height, count - top); ++i)
                take(top + i, made[i]);
        }
    }

    template <int width>
    [[gnu::noinline]] static void sum_block(const RowStarts<double>& rows, const double* panel,
                                            int64_t depth, Line<width>* made) {
        Sums<double, width> sums;
        sums.add(rows, 1, panel, depth);
        unrolled<block_height>(
            [&](auto i) { unrolled<width>([&](auto j) { made[i][j].values = sums.of[i][j]; }); });
    }

    std::vector<Irrep> irreps_;
    std::vector<int> places_;
    int64_t n_orbitals_ = 0, tallest_ = 0;
};

}  // namespace diagccmc::atomic
