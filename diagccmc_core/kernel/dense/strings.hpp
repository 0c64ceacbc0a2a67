// Strings: sets of holes, or of particles, numbered by charge. Their tables give every sign.
//
// A string stands for the product of its θ in ascending order, as a key does.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <map>
#include <numeric>
#include <span>

#include "../common/memory.hpp"
#include "../common/parallel.hpp"
#include "charges.hpp"

namespace diagccmc::dense {

constexpr int longest_string = 24;
using Line = int16_t;
// A number among strings, or a position in a row. The narrow one halves the tables and holds 29
// bits beside a sign. Problems with longer rows get the wide build.
#ifdef WIDE_IDS
using Id = int64_t;
#else
using Id = int32_t;
#endif
constexpr int id_bits = 8 * sizeof(Id) - 3;

// A position and a factor of 1, -1 or 0 in one word, so that a table costs one load.
struct Entry {
    Id bits;

    static Entry of(Id position, int sign) { return {position << 2 | (sign & 3)}; }
    Id position() const { return bits >> 2; }
    // The same, for indexing: unsigned, it needs no widening.
    size_t place() const { return std::make_unsigned_t<Id>(bits) >> 2; }
    int sign() const { return int32_t(uint32_t(bits) << 30) >> 30; }
};

struct Range {
    int64_t first = 0, size = 0;
    int64_t end() const { return first + size; }
};

inline int64_t ceiling(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Range number `index` of `count` nearly equal ones.
inline Range part_of(int64_t size, int64_t index, int64_t count) {
    return {size * index / count, size * (index + 1) / count - size * index / count};
}

// The same in whole steps, but for the last.
inline Range part_in_steps(int64_t size, int64_t step, int64_t index, int64_t count) {
    const Range some = part_of(ceiling(size, step), index, count);
    return {some.first * step, std::min(some.end() * step, size) - some.first * step};
}

// Sorts a few lines, and returns the sign of that permutation: 0 if a line repeats.
inline int sort_lines(Line* lines, int n) {
    int sign = 1;
    for (int k = 1; k < n; ++k)
        for (int j = k; j > 0 && lines[j - 1] >= lines[j]; --j) {
            if (lines[j - 1] == lines[j]) return 0;
            std::swap(lines[j - 1], lines[j]), sign = -sign;
        }
    return sign;
}

// All strings of one length. Those of one charge have consecutive numbers.
class Strings {
public:
    Strings(const std::vector<Charge>& of_line, int length, bool spin_flip, int threads)
        : length(length), ranges(length), n_lines_(of_line.size()) {
        binomials_.assign((length + 1) * (n_lines_ + 1), 0);
        for (int k = 0; k <= length; ++k)
            for (int n = 0; n <= n_lines_; ++n)
                binomials_[k * (n_lines_ + 1) + n] =
                    !k  ? 1
                    : n ? binomial(n - 1, k - 1) + binomial(n - 1, k)
                        : 0;
        number(of_line, threads);
        twins.resize(spin_flip * count());
        in_shares(threads, twins.size(), [&](int64_t id) {
            std::array<Line, longest_string> twin;
            // In a closed shell, lines 2p and 2p + 1 differ only in spin.
            for (int k = 0; k < length; ++k) twin[k] = lines(id)[k] ^ 1;
            const int sign = sort_lines(twin.data(), length);
            twins[id] = Entry::of(find(twin.data()), sign);
        });
    }

    int64_t count() const { return charge_of.size(); }
    const Line* lines(int64_t id) const { return lines_.data() + id * length; }
    Id find(const Line* ascending) const { return ids_[rank(ascending)]; }
    // A string's rank is the sum of binomial(line k, k + 1).
    Id of_rank(int64_t rank) const { return ids_[rank]; }
    int64_t binomial(int n, int k) const { return binomials_[k * (n_lines_ + 1) + n]; }
    Id local(Id id) const { return id - ranges[charge_of[id]].first; }

    int length;
    ByCharge<Range> ranges;
    std::vector<Charge> charges;  // those that occur
    std::vector<int16_t> charge_of;
    RawTable<Entry> twins;  // the spin-flipped strings

private:
    int64_t rank(const Line* ascending) const {
        int64_t total = 0;
        for (int k = 0; k < length; ++k) total += binomial(ascending[k], k + 1);
        return total;
    }

    // Lines of one charge come together, so that a table mostly points to runs of neighbours.
    void number(const std::vector<Charge>& of_line, int threads) {
        std::vector<Line> order(n_lines_);
        std::iota(order.begin(), order.end(), 0);
        std::ranges::stable_sort(order, {}, [&](Line line) { return -of_line[line]; });
        // A task has the strings that begin with one line.
        const int tasks = length ? n_lines_ : 1;
        std::vector<ByCharge<int64_t>> next(tasks, ByCharge<int64_t>(length));
        const auto each_string = [&](auto&& visit) {
            parallel(
                size_t(binomial(n_lines_, length)) > least_shared ? threads : 1, tasks,
                [&](int task) {
                    std::array<Line, longest_string> chosen;
                    const auto each = [&](auto& self, int k, int from, Charge charge) -> void {
                        if (k == length)
                            return visit(next[task].edit(charge)++, chosen.data(), charge);
                        for (int at = from; at + length - k <= n_lines_ && (k || at == from); ++at)
                            self(self, k + 1, at + 1, plus(charge, of_line[chosen[k] = order[at]]));
                    };
                    each(each, 0, task, 0);
                });
        };
        each_string([](auto...) {});
        int64_t total = 0;
        for (Charge charge = ranges.lowest(); charge < ranges.end(); ++charge) {
            const int64_t first = total;
            for (auto& each : next) total += std::exchange(each.edit(charge), total);
            ranges.edit(charge) = {first, total - first};
            if (total > first) charges.push_back(charge);
        }
        lines_.resize(total * length), ids_.resize(total), charge_of.resize(total);
        each_string([&](int64_t id, const Line* chosen, Charge charge) {
            Line* ascending = lines_.data() + id * length;
            std::copy_n(chosen, length, ascending);
            sort_lines(ascending, length);
            ids_[rank(ascending)] = id, charge_of[id] = charge;
        });
    }

    int n_lines_;
    std::vector<int64_t> binomials_;
    RawTable<Line> lines_;
    RawTable<Id> ids_;  // by rank
};

// θ_u θ_w = sign × sign() θ_merged, with the merged string's position among those of its charge.
struct Merge {
    const Entry* entries;
    int64_t u_stride, w_stride;
    int sign;

    Entry operator()(int64_t u, int64_t w) const { return entries[u * u_stride + w * w_stride]; }
};

// The strings and merges of one kind of line, each made when it is first asked for.
class StringTables {
public:
    StringTables(std::vector<Charge> of_line, bool spin_flip, int threads)
        : of_line(std::move(of_line)), spin_flip(spin_flip), threads(threads) {}

    const Strings& strings(int length) {
        return strings_.try_emplace(length, of_line, length, spin_flip, threads).first->second;
    }

    Merge merge(int u_length, int w_length) {
        const auto [shorter, longer] = std::minmax(u_length, w_length);
        const auto [table, is_new] = merges_.try_emplace({longer, shorter});
        if (is_new) table->second = tabulate(strings(longer), strings(shorter));
        const int64_t stride = strings(shorter).count();
        if (u_length > w_length) return {table->second.data(), stride, 1, 1};
        return {table->second.data(), 1, stride, u_length * w_length % 2 ? -1 : 1};
    }

    const std::vector<Charge> of_line;
    const bool spin_flip;
    const int threads;

private:
    // Line j of w comes to place j + (the lines of u below it), and moves the others up by one. So
    // for one u, the merged string's rank and its swaps are sums over the lines of w.
    RawTable<Entry> tabulate(const Strings& us, const Strings& ws) {
        const Strings& merged = strings(us.length + ws.length);
        const int n = of_line.size();
        constexpr int64_t excluded = INT64_MIN / longest_string;
        RawTable<Entry> table(us.count() * ws.count());
        const int parts = table.size() > least_shared ? threads : 1;
        parallel(parts, [&](int part) {
            std::vector<int64_t> ranks(ws.length * n);
            std::vector<int> swaps(n);
            for (auto [u, end] = share(us.count(), part, parts); u < end; ++u) {
                const Line* lines = us.lines(u);
                int64_t own_rank = 0;
                for (int i = 0; i < us.length; ++i) own_rank += merged.binomial(lines[i], i + 1);
                for (int j = 0; j < ws.length; ++j)
                    for (int64_t line = n - 1, below = us.length, moved = 0; line >= 0; --line) {
                        swaps[line] = us.length - below;
                        ranks[j * n + line] = merged.binomial(line, j + below + 1) + moved;
                        if (!below || lines[below - 1] != line) continue;
                        ranks[j * n + line] = excluded;
                        moved +=
                            merged.binomial(line, j + below + 1) - merged.binomial(line, j + below);
                        --below;
                    }
                for (int64_t w = 0; w < ws.count(); ++w) {
                    int64_t rank = own_rank, count = 0;
                    for (int j = 0; j < ws.length; ++j)
                        rank += ranks[j * n + ws.lines(w)[j]], count += swaps[ws.lines(w)[j]];
                    const Id first = merged.ranges[plus(us.charge_of[u], ws.charge_of[w])].first;
                    table[u * ws.count() + w] =
                        rank < 0 ? Entry{}
                                 : Entry::of(merged.of_rank(rank) - first, 1 - 2 * (count & 1));
                }
            }
        });
        return table;
    }

    std::map<int, Strings> strings_;
    std::map<std::pair<int, int>, RawTable<Entry>> merges_;
};

}  // namespace diagccmc::dense
