// One excitor of the top rank, and the strings that its lines can form.
#pragma once

#include <bit>

#include "../dense/strings.hpp"

namespace diagccmc::hybrid {

using namespace dense;

constexpr int max_rank = 8;
constexpr int holes = 0, particles = 1;  // the kinds of line
template <class T>
using ByKind = std::array<T, 2>;

// Each kind of line is numbered from 0, and ascends.
using Excitor = ByKind<std::array<Line, max_rank>>;

// The sign of sorting θ_left θ_right, for two subsets of one excitor's lines.
inline int sign_of_merge(unsigned left, unsigned right) {
    int swaps = 0;
    for (; left; left &= left - 1) swaps += std::popcount(right & ((left & -left) - 1));
    return swaps % 2 ? -1 : 1;
}

inline std::vector<unsigned> subsets_of(unsigned set, int size) {
    std::vector<unsigned> found;
    for (unsigned subset = 0; subset <= set; ++subset)
        if (!(subset & ~set) && std::popcount(subset) == size) found.push_back(subset);
    return found;
}

// What all parts of the kernel know of the lines.
struct Lines {
    Lines(StringTables& of_holes, StringTables& of_particles, int rank,
          ByKind<std::vector<double>> energies)
        : tables{&of_holes, &of_particles}, rank(rank), energies(std::move(energies)) {
        if (rank > max_rank) throw std::invalid_argument("the rank is too high");
        for (int kind : {holes, particles})
            for (int length = 0; length < std::max(rank, 4); ++length)
                strings[kind].push_back(&tables[kind]->strings(length));
    }

    int count(int kind) const { return tables[kind]->of_line.size(); }
    Charge charge(int kind, Line line) const { return tables[kind]->of_line[line]; }
    unsigned all() const { return (1u << rank) - 1; }

    double denominator(const Excitor& excitor) const {
        double total = 0;
        for (int k = 0; k < rank; ++k)
            total +=
                energies[holes][excitor[holes][k]] + energies[particles][excitor[particles][k]];
        return total;
    }

    ByKind<StringTables*> tables;
    int rank;
    ByKind<std::vector<double>> energies;
    ByKind<std::vector<const Strings*>> strings;  // by length
};

struct String {
    Id id = 0;
    Charge charge = 0;
    std::array<Entry, 2> frames{Entry::of(0, 1), Entry::of(0, 1)};  // as it is, and spin-flipped
};

inline String string_of(const Strings& strings, Id id, Charge charge) {
    return {id, charge, {Entry::of(id, 1), strings.twins.empty() ? Entry{} : strings.twins[id]}};
}
inline String string_of(const Strings& strings, Id id) {
    return string_of(strings, id, strings.charge_of[id]);
}

// The strings of an excitor, by the bit mask of their lines, all but the whole.
class Subsets {
public:
    void take(const Lines& lines, const Excitor& excitor) {
        for (int kind : {holes, particles})
            for (unsigned mask = 1; mask < lines.all(); ++mask) {
                const Strings& strings = *lines.strings[kind][std::popcount(mask)];
                int64_t rank = 0;
                int n = 0;
                for (unsigned rest = mask; rest; rest &= rest - 1)
                    rank += strings.binomial(excitor[kind][std::countr_zero(rest)], ++n);
                const Line first = excitor[kind][std::countr_zero(mask)];
                const Charge charge =
                    plus(strings_[kind][mask & (mask - 1)].charge, lines.charge(kind, first));
                strings_[kind][mask] = string_of(strings, strings.of_rank(rank), charge);
            }
    }

    const String& operator()(int kind, unsigned mask) const { return strings_[kind][mask]; }

private:
    ByKind<std::array<String, 1 << max_rank>> strings_;
};

}  // namespace diagccmc::hybrid
