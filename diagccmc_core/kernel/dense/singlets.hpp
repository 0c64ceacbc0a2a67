// A spin-free tensor's derived rows, made from its independent ones.
//
// Rows whose holes differ only in spin form a multiplet. As the tensor commutes with S₊ and S₋,
// turning the spins of a row's particles gives a sum of rows at the next spin projection.
// `tensors/singlets.py` finds the steps that lead from there to each derived row.
#pragma once

#include <bit>
#include <functional>

#include "../common/parallel.hpp"
#include "workspace.hpp"

namespace diagccmc::dense {

// A vector is a row, numbered by the bits of its open lines that are up, or comes after those.
// It is a sum of others, or one other with a line turned up (+1) or down (-1).
using Step = std::tuple<int, int, std::vector<std::pair<int, double>>>;  // vector, turn, sources
using Recipe = std::vector<Step>;
// From the number of open lines, and the rows stored at the lowest spin projection.
using RecipeFor = std::function<Recipe(int, std::vector<int>)>;

class Singlets {
public:
    Singlets(Layout& layout, const RecipeFor& recipe_for) : layout_(layout) {
        for (Charge charge : layout.holes.charges)
            layout.holes.each(charge, [&](Pair pair) {
                const Spins spins(layout.holes, pair);
                if (spins.n_open > 1 && spins.all_up()) add_multiplet(layout, spins, recipe_for);
            });
    }

    int64_t size() const { return layout_.size; }

    // `rows` must hold all of a multiplet or none.
    template <class Real>
    void complete(Real* values, const Rows* rows, int threads) const {
        std::vector<std::vector<Buffer<Real>>> buffers(threads);
        parallel(size_t(layout_.size) > least_shared ? threads : 1, multiplets_.size(),
                 [&](int k, int thread) {
                     if (Rows::find(rows, multiplets_[k].stored).sign)
                         complete(multiplets_[k], values, rows, buffers[thread]);
                 });
    }

private:
    // The lines of a pair, X's and then Y's. Lines 2p and 2p + 1 are α and β; in Y, β is up.
    struct Spins {
        Spins(const Side& side, Pair pair) : side(side) {
            std::copy_n(side.y.lines(pair.y), side.y.length,
                        std::copy_n(side.x.lines(pair.x), side.x.length, lines.begin()));
            for (int k = 0; k < side.n_lines(); ++k) {
                const int other = lines[k] & 1 ? k - 1 : k + 1;
                if (other < 0 || other == side.n_lines() || in_y(other) != in_y(k) ||
                    lines[other] != (lines[k] ^ 1))
                    open[n_open++] = k;
            }
        }
        bool in_y(int k) const { return k >= side.x.length; }
        bool is_up(int k) const { return (lines[k] & 1) == in_y(k); }
        bool all_up() const {
            return std::all_of(open.begin(), open.begin() + n_open,
                               [&](int k) { return is_up(k); });
        }
        // With the open lines of these bits turned. Each of Y's gives a sign.
        Pair turned(unsigned bits) const {
            auto other = lines;
            int sign = 1;
            for (; bits; bits &= bits - 1) {
                const int k = open[std::countr_zero(bits)];
                other[k] ^= 1, sign *= in_y(k) ? -1 : 1;
            }
            return {side.x.find(other.data()), side.y.find(other.data() + side.x.length), sign};
        }

        const Side& side;
        std::array<Line, longest_string> lines;
        std::array<int8_t, longest_string> open;  // the places of lines without their partner
        int n_open = 0;
    };

    struct Vector {
        Charge charge = 0;  // of its columns
        std::optional<Row> row = {};
        int sign = 1;
    };
    struct Multiplet {
        const Recipe* recipe;
        std::vector<Vector> vectors;
        Row stored;  // one of its rows
    };

    void add_multiplet(Layout& layout, const Spins& spins, const RecipeFor& recipe_for) {
        const int n = spins.n_open, all = (1 << n) - 1;
        std::vector<Vector> vectors;
        std::vector<int> lowest;
        for (int up = 0; up <= all; ++up) {
            const Pair pair = spins.turned(all ^ up);
            const Row row = layout.rows[layout.number(pair)];
            vectors.push_back({layout.of_columns(layout.holes.charge_of(pair)), row, pair.sign});
            if (std::popcount(unsigned(up)) == (n + 1) / 2 && row.sign && !row.is_twin)
                lowest.push_back(up);
        }
        if (lowest.empty()) return;  // no particles have this charge
        const auto [known, is_new] = recipes_.try_emplace({n, lowest});
        if (is_new) known->second = recipe_for(n, lowest);
        for (const auto& [target, turn, sources] : known->second) {
            if (turn) {
                vectors.push_back({vectors[sources[0].first].charge + 16 * turn});
                tabulate(vectors.back().charge, turn);
                continue;
            }
            const Pair pair = spins.turned(all ^ target);
            for (Pair each : {pair, layout.holes.twin(pair)})
                layout.rows[layout.number(each)].is_derived = true;
        }
        const Row stored = *vectors[lowest[0]].row;
        multiplets_.push_back({&known->second, std::move(vectors), stored});
    }

    // As [line][column]: the columns from which a turn leads to those of this charge.
    void tabulate(Charge charge, int turn) {
        const Side& side = layout_.particles;
        const auto [known, is_new] = tables_.try_emplace({charge, turn});
        if (!is_new) return;
        const int64_t size = side.size(charge);
        known->second.resize(size * ((side.n_lines() + turn * spin_of(charge)) / 2));
        const int parts = known->second.size() > least_shared ? side.tables.threads : 1;
        parallel(parts, [&, table = known->second.data()](int part) {
            const Range some = part_of(size, part, parts);
            Entry* column = table + some.first;
            side.each(charge, some, [&](Pair pair) {
                const Spins spins(side, pair);
                Entry* entry = column++;
                for (int k = 0; k < spins.n_open; ++k)
                    if (spins.is_up(spins.open[k]) == (turn > 0)) {
                        const Pair source = spins.turned(1 << k);
                        *std::exchange(entry, entry + size) =
                            Entry::of(side.position(source), source.sign);
                    }
            });
        });
    }

    template <class Real>
    void complete(const Multiplet& multiplet, Real* values, const Rows* rows,
                  std::vector<Buffer<Real>>& buffers) const {
        const auto& vectors = multiplet.vectors;
        buffers.resize(std::max(buffers.size(), vectors.size()));
        const auto size_of = [&](int k) { return layout_.particles.size(vectors[k].charge); };
        const auto data_of = [&](int k) {
            return vectors[k].row ? values + Rows::find(rows, *vectors[k].row).offset
                                  : buffers[k].at_least(size_of(k));
        };
        for (const auto& [target, turn, sources] : *multiplet.recipe) {
            const int64_t size = size_of(target);
            if (!size) continue;
            Real* out = data_of(target);
            std::fill_n(out, size, Real(0));
            for (const auto& [source, share] : sources) {
                const Real factor = share * vectors[source].sign * vectors[target].sign;
                if (!turn)
                    add_matrix<true, Real>(data_of(source), 0, factor, 1, size, out, 0);
                else if (size_of(source))
                    add_turned(tables_.at({vectors[target].charge, turn}), data_of(source), factor,
                               size, out);
            }
        }
    }

    template <class Real>
    static void add_turned(const std::vector<Entry>& table, const Real* source, Real factor,
                           int64_t size, Real* out) {
        constexpr int64_t block = 1024;
        Real gathered[block];
        for (int64_t first = 0; first < size; first += block)
            for (int64_t line = first; line < std::ssize(table); line += size) {
                const int64_t count = std::min(block, size - first);
                gather_line(source, 1, &table[line], count, gathered);
                add_matrix<true, Real>(gathered, 0, factor, 1, count, out + first, 0);
            }
    }

    const Layout& layout_;
    std::map<std::pair<int, std::vector<int>>, Recipe> recipes_;
    std::map<std::pair<Charge, int>, std::vector<Entry>> tables_;
    std::vector<Multiplet> multiplets_;
};

}  // namespace diagccmc::dense
