// A singlet's singles and doubles, between their tensors and arrays over spatial orbitals.
#pragma once

#include "../dense/layout.hpp"

namespace diagccmc::dense {

// The arrays are t[i][a] for α, and t[i][j][a][b] for α and β. Lines 2p and 2p + 1 are the two
// spins of an orbital, and `places` are those of the virtual orbitals in the arrays.
struct SpatialAmplitudes {
    const Layout& layout;
    std::span<const int64_t> places;
    int threads;

    int64_t size() const { return rank() == 1 ? o() * v() : o() * o() * v() * v(); }

    // Elements that symmetry forbids are left as they are.
    template <class Real>
    void read(const Real* values, Real* spatial) const {
        each_element(
            [&](int64_t element, int64_t direct, int64_t twin, int sign, int64_t, int other) {
                if (!other) spatial[direct] = spatial[twin] = sign * values[element];
            });
    }

    template <class Real>
    void add(const Real* spatial, Real* values) const {
        each_element(
            [&](int64_t element, int64_t direct, int64_t, int sign, int64_t crossed, int other) {
                values[element] += sign * spatial[direct] + other * spatial[crossed];
            });
    }

private:
    int rank() const { return layout.holes.x.length; }
    int64_t o() const { return layout.holes.tables.of_line.size() / 2; }
    int64_t v() const { return places.size(); }

    // A string's place among pairs of orbitals with α first, that with β first, and the sign.
    std::tuple<int64_t, int64_t, int> orders(const Line* lines, int64_t n, auto&& place) const {
        const int64_t p = place(lines[0] / 2), q = place(lines[rank() - 1] / 2);
        if (rank() == 1) return {p, p, 1};
        if (lines[0] % 2 > lines[1] % 2) return {q * n + p, p * n + q, -1};
        return {p * n + q, q * n + p, 1};
    }

    // With its place and that of its spin-flipped twin, and a sign. Two holes of one spin also have
    // the place with the particles crossed, and its sign.
    void each_element(auto&& visit) const {
        const int64_t width = rank() == 1 ? v() : v() * v();
        for (const Block& block : layout.blocks) {
            std::vector<std::tuple<int64_t, int64_t, int>> columns;
            layout.particles.each(block.of_columns, [&](Pair pair) {
                columns.push_back(orders(layout.particles.x.lines(pair.x), v(),
                                         [&](int a) { return places[a]; }));
            });
            const bool is_one_spin = rank() == 2 && spin_of(block.charge);
            const int64_t count = block.rows.size();
            parallel(count * columns.size() > least_shared ? threads : 1, count, [&](int row) {
                layout.holes.each(block.charge, {block.rows[row], 1}, [&](Pair pair) {
                    const auto [ij, ji, turn] =
                        orders(layout.holes.x.lines(pair.x), o(), std::identity());
                    int64_t element = block.offset + row * columns.size();
                    for (const auto& [ab, ba, sign] : columns)
                        visit(element++, ij * width + ab, ji * width + ba, -turn * sign,
                              ij * width + ba, is_one_spin);
                });
            });
        }
    }
};

}  // namespace diagccmc::dense
