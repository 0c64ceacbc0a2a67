// The distribution that excitors are drawn from. It is a mixture of two:
//
// - a product of doubles, each by its square, and one more single for an odd rank;
// - a product of lines, each by its weight. This reaches every excitor that is allowed.
#pragma once

#include "sums.hpp"

namespace diagccmc::hybrid {

// Draws from a list by weight.
template <class Item>
class Urn {
public:
    void add(Item item, double weight) {
        if (weight > 0) cumulative_.push_back(total() + weight), items_.push_back(item);
    }
    double total() const { return cumulative_.empty() ? 0 : cumulative_.back(); }
    // For a uniform number between 0 and 1.
    Item at(double share) const {
        const auto end = cumulative_.end() - 1;
        return items_[std::upper_bound(cumulative_.begin(), end, share * total()) -
                      cumulative_.begin()];
    }

private:
    std::vector<double> cumulative_;
    std::vector<Item> items_;
};

class Proposal {
public:
    // `doubles` has no internal lines.
    Proposal(Factors& factors, Panel& doubles, ByKind<std::vector<double>> weights,
             double share_of_doubles)
        : lines_(factors.lines),
          number_(factors.number({&doubles})),
          weights_(std::move(weights)),
          doubles_(doubles.strings(holes).count()) {
        doubles.each([&](const String& h, const String& p, const float* t) {
            doubles_[h.id].add(p.id, double(*t) * *t);
        });
        for (Id id = 0; id < std::ssize(doubles_); ++id) pairs_.add(id, doubles_[id].total());
        for (int kind : {holes, particles})
            for (Line line = 0; line < lines_.count(kind); ++line) {
                any_[kind].add(line, weights_[kind][line]);
                if (kind == particles)
                    by_charge_.edit(lines_.charge(kind, line)).add(line, weights_[kind][line]);
            }
        share_ = pairs_.total() > 0 ? share_of_doubles : 0;
    }

    // False if the lines form no excitor, which counts as a sample of 0, or if its holes are not
    // kept. They come first, as they are quicker to draw.
    bool draw(Random& random, Excitor& excitor, auto&& keeps) const {
        const int rank = lines_.rank, paired = random.uniform() < share_ ? rank & ~1 : 0;
        const auto put = [&](int kind, int n, Id pair) {
            return std::copy_n(lines_.strings[kind][2]->lines(pair), 2, &excitor[kind][n]), pair;
        };
        std::array<Id, max_rank / 2> pairs;
        for (int n = 0; n < paired; n += 2)
            pairs[n / 2] = put(holes, n, pairs_.at(random.uniform()));
        Charge missing = 0;
        for (int n = paired; n < rank; ++n) {
            excitor[holes][n] = any_[holes].at(random.uniform());
            missing = plus(missing, lines_.charge(holes, excitor[holes][n]));
        }
        if (!keeps(excitor) || !sort_lines(excitor[holes].data(), rank)) return false;
        for (int n = 0; n < paired; n += 2)
            put(particles, n, doubles_[pairs[n / 2]].at(random.uniform()));
        for (int n = paired; n < rank; ++n) {
            const Urn<Line>& urn = n + 1 < rank ? any_[particles] : by_charge_[missing];
            if (!urn.total()) return false;
            excitor[particles][n] = urn.at(random.uniform());
            missing = minus(missing, lines_.charge(particles, excitor[particles][n]));
        }
        return sort_lines(excitor[particles].data(), rank);
    }

    // Summed over all the orders in which the lines can be drawn.
    double probability(const Excitor& excitor, Scene& scene) const {
        const int rank = lines_.rank;
        const unsigned all = lines_.all();
        const auto chance = [&](int kind, int k) {
            return weights_[kind][excitor[kind][k]] / any_[kind].total();
        };
        const auto as_last = [&](int k) {
            const Line line = excitor[particles][k];
            return weights_[particles][line] / by_charge_[lines_.charge(particles, line)].total();
        };
        double of_lines = 1.0 / rank, last = 0;
        for (int k = 0; k < rank; ++k) {
            of_lines *= (k + 1) * (k + 1) * chance(holes, k) * chance(particles, k);
            last += as_last(k) / chance(particles, k);
        }
        if (!share_) return of_lines * last;
        const Signed* t = scene.vectors(number_);
        double of_doubles = rank % 2 ? 0 : paired(t, all, all);
        for (int i = 0; i < rank && rank % 2; ++i)
            for (int a = 0; a < rank; ++a)
                of_doubles += chance(holes, i) * as_last(a) * paired(t, all ^ 1 << i, all ^ 1 << a);
        return (1 - share_) * of_lines * last + share_ * of_doubles;
    }

private:
    // The chance that doubles make these lines. Any one of them may hold the lowest hole.
    double paired(const Signed* t, unsigned hs, unsigned ps) const {
        if (!hs) return 1;
        const auto lowest = [](unsigned mask) { return mask & -mask; };
        double total = 0;
        for (unsigned j = hs ^ lowest(hs); j; j ^= lowest(j))
            for (unsigned a = ps; a; a ^= lowest(a))
                for (unsigned b = a ^ lowest(a); b; b ^= lowest(b)) {
                    const unsigned h = lowest(hs) | lowest(j), p = lowest(a) | lowest(b);
                    if (const float* value = t[h << lines_.rank | p].values)
                        total += double(*value) * *value * paired(t, hs ^ h, ps ^ p);
                }
        return total * (std::popcount(hs) / 2) / pairs_.total();
    }

    const Lines& lines_;
    int number_;
    ByKind<std::vector<double>> weights_;
    std::vector<Urn<Id>> doubles_;  // their particles, by their holes
    Urn<Id> pairs_;
    ByKind<Urn<Line>> any_;
    ByCharge<Urn<Line>> by_charge_{1};
    double share_;
};

}  // namespace diagccmc::hybrid
