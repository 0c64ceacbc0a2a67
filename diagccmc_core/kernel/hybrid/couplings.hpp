// The couplings W within the top rank, or their transpose, applied to a few weighted excitors.
//
// A neighbour is drawn by |W| times a guess at its amplitude: a product over its lines.
#pragma once

#include <memory>
#include <optional>

#include "sums.hpp"
#include "vvvv_moves.hpp"

namespace diagccmc::hybrid {

struct Walker {
    Excitor excitor;
    double weight;
};

class Couplings {
public:
    Couplings(const Lines& lines, ByKind<std::vector<double>> guesses)
        : lines_(lines),
          guesses_(std::move(guesses)),
          n_lines_(lines.count(holes) + lines.count(particles)) {
        for (int kind : {holes, particles})
            for (Line line = 0; line < lines.count(kind); ++line) {
                const Strings& singles = *lines.strings[kind][1];
                first_replacement_.push_back(n_replacements_);
                n_replacements_ += singles.ranges[lines.charge(kind, line)].size;
            }
        replacements_.resize(int64_t(n_lines_ + 1) * n_replacements_);
    }

    // A one- or two-body tensor, with its external lines in the excitor. The panel is used up.
    void add(Panel& panel) {
        panel.each([&](const String& h, const String& p, float* values) {
            const Few old = few(panel.strings(holes), h.id, panel.strings(particles), p.id);
            for (const auto& set : panel.inner.sets[panel.q(h.charge, p.charge)]) {
                if (set_aside(old, few(panel.inner, set), *values)) *values = 0;
                ++values;
            }
        });
        if (panel.shape[holes] + panel.shape[particles] > 1) add_move(panel, nullptr, 1);
    }

    // A three-body one, as the product of two that meet in one line. Both are used up.
    void add(Panel& first, Panel& second, int sign) {
        accumulate(second, [&](const auto& set) { return guess(second.inner, set); });
        add_move(first, &second, sign);
    }

    // The vertex of four particles.
    void add(const Vvvv& vvvv, bool transposed, int threads) {
        const VvvvMoves& moves = vvvv_.emplace(vvvv, transposed, guesses_[particles], threads);
        const int n = lines_.count(particles), first = offset(particles);
        parallel(threads, n, [&](int b) {
            for (Line a = 0; a < n; ++a) {
                const Range range = vvvv.singles.ranges[lines_.charge(particles, a)];
                float* sums = &replacements_[replacements_of(first + a, first + b)];
                for (int j = 0; j < range.size && a != b; ++j) {
                    const Line e = *vvvv.singles.lines(range.first + j);
                    sums[j] +=
                        (moves.element(a, b, e, b) - moves.element(a, b, b, e)) / (1 + (e == a));
                }
            }
        });
        moves_.push_back({nullptr, nullptr, 1, {{{0}, subsets_of(lines_.all(), 2)}}});
    }

    struct Scratch {
        struct Item {
            double weight;
            Id walker, move;  // `move` is -1 for a replacement
            uint8_t hs, ps;   // the masks of the lines that go
            Line line;        // the replacement
        };
        std::vector<Item> items;
        std::vector<Walker> spread;
        std::vector<float> sums;
        Subsets subsets;
    };

    // Replaces the walkers by about `count` others, whose mean is -W / D times them.
    void spread(std::vector<Walker>& walkers, int count, Random& random, Scratch& scratch) const {
        scratch.items.clear(), scratch.spread.clear();
        for (size_t k = 0; k < walkers.size(); ++k) list_items(walkers[k], k, scratch);
        double total = 0;
        for (const auto& item : scratch.items) total += std::abs(item.weight);
        // Evenly spaced picks: each item gets its due, to within one.
        const double step = total / count;
        double next = step * random.uniform();
        int taken = -1;
        for (const auto& item : scratch.items) {
            const double size = std::abs(item.weight);
            const Walker& walker = walkers[item.walker];
            if (item.move < 0 && size >= step) {
                replace(walker, item, item.weight, scratch);
                continue;
            }
            for (; next < size; next += step) {
                const double weight = std::copysign(step, item.weight);
                if (item.move < 0) {
                    replace(walker, item, weight, scratch);
                    continue;
                }
                if (std::exchange(taken, item.walker) != item.walker)
                    scratch.subsets.take(lines_, walker.excitor);
                move(walker, item, next / size, weight, random, scratch);
            }
            next -= size;
        }
        std::swap(walkers, scratch.spread);
    }

    // These lines' share of the guess at an amplitude.
    double guess(const Excitor& excitor, unsigned hs, unsigned ps) const {
        double product = 1;
        for (; hs; hs &= hs - 1) product *= guesses_[holes][excitor[holes][std::countr_zero(hs)]];
        for (; ps; ps &= ps - 1)
            product *= guesses_[particles][excitor[particles][std::countr_zero(ps)]];
        return product;
    }
    double guess(const Internal& internal, const ByKind<Id>& set) const {
        return guess(few(internal, set));
    }

private:
    // Up to three lines, ascending, with the particles numbered after the holes.
    struct Few {
        std::array<int, 3> lines;
        int size = 0;
    };
    struct Move {
        // They hold running sums of the weights, with each one's sign. With neither, it is `vvvv_`.
        const Panel *first, *second;
        int sign;
        ByKind<std::vector<unsigned>> masks;
    };

    int offset(int kind) const { return kind == particles ? lines_.count(holes) : 0; }
    int kind_of(int line) const { return line >= lines_.count(holes); }

    Few few(const Strings& of_holes, Id h, const Strings& of_particles, Id p) const {
        Few found;
        for (int k = 0; k < of_holes.length; ++k) found.lines[found.size++] = of_holes.lines(h)[k];
        for (int k = 0; k < of_particles.length; ++k)
            found.lines[found.size++] = of_particles.lines(p)[k] + offset(particles);
        return found;
    }
    Few few(const Internal& internal, const ByKind<Id>& set) const {
        return few(*internal.strings[holes], set[holes], *internal.strings[particles],
                   set[particles]);
    }
    double guess(const Few& few) const {
        double product = 1;
        for (int k = 0; k < few.size; ++k) {
            const int kind = kind_of(few.lines[k]);
            product *= guesses_[kind][few.lines[k] - offset(kind)];
        }
        return product;
    }

    // By the line that is replaced, and the one that looks on: n_lines_ for none.
    int64_t replacements_of(int line, int spectator) const {
        return int64_t(spectator) * n_replacements_ + first_replacement_[line];
    }

    // Elements that keep a line mostly cancel between an excitor's lines, so they are added up.
    bool set_aside(const Few& old, const Few& next, float value) {
        const auto note = [&](int line, int spectator, int by, float amount) {
            const Line within[longest_string] = {Line(by - offset(kind_of(by)))};
            const Strings& singles = *lines_.strings[kind_of(by)][1];
            replacements_[replacements_of(line, spectator) + singles.local(singles.find(within))] +=
                amount;
        };
        if (old.size == 1) return note(old.lines[0], n_lines_, next.lines[0], value), true;
        int shared = 0;
        for (int i : {0, 1})
            for (int j : {0, 1}) shared += old.lines[i] == next.lines[j];
        for (int i : {0, 1})
            for (int j : {0, 1})
                if (old.lines[i] == next.lines[j])
                    note(old.lines[1 - i], old.lines[i], next.lines[1 - j],
                         (i == j ? value : -value) / shared);
        return shared;
    }

    template <class Weight>
    static void accumulate(Panel& panel, Weight&& weight) {
        ByCharge<std::vector<double>> weights(3);
        for (Charge q : panel.inner.charges)
            for (const auto& set : panel.inner.sets[q]) weights.edit(q).push_back(weight(set));
        panel.each([&](const String& h, const String& p, float* values) {
            double total = 0;
            for (double each : weights[panel.q(h.charge, p.charge)])
                total += std::abs(*values) * each, *values = std::copysign(total, *values),
                                                   ++values;
        });
    }

    static std::span<const float> row(const Panel& panel, const String& h, const String& p) {
        return {panel.at(h, p).values, size_t(panel.inner.size[panel.q(h.charge, p.charge)])};
    }
    static double total(std::span<const float> row) {
        return row.empty() ? 0 : std::abs(row.back());
    }
    static ByKind<String> strings(const Internal& internal, const ByKind<Id>& set) {
        return {string_of(*internal.strings[holes], set[holes]),
                string_of(*internal.strings[particles], set[particles])};
    }

    void add_move(Panel& first, const Panel* second, int sign) {
        accumulate(first, [&](const auto& set) {
            const auto [h, p] = strings(first.inner, set);
            return second ? total(row(*second, h, p)) : guess(first.inner, set);
        });
        moves_.push_back({&first,
                          second,
                          sign,
                          {subsets_of(lines_.all(), first.shape[holes]),
                           subsets_of(lines_.all(), first.shape[particles])}});
    }

    const Line* two_particles(const String& p) const {
        return lines_.strings[particles][2]->lines(p.id);
    }
    double size_of(const Move& move, const String& h, const String& p) const {
        return move.first ? total(row(*move.first, h, p))
                          : vvvv_->size(two_particles(p)[0], two_particles(p)[1]);
    }

    // An item's weight is the walker's, times W, times the guess for where it leads.
    void list_items(const Walker& walker, Id number, Scratch& scratch) const {
        const Excitor& excitor = walker.excitor;
        const unsigned all = lines_.all();
        double diagonal = 0;
        for (int kind : {holes, particles})
            for (int k = 0; k < lines_.rank; ++k) {
                const Line line = excitor[kind][k];
                const Strings& singles = *lines_.strings[kind][1];
                const Range range = singles.ranges[lines_.charge(kind, line)];
                const uint8_t hs = (kind == holes) << k, ps = (kind == particles) << k;
                const double scale = walker.weight * guess(excitor, all ^ hs, all ^ ps);
                sum_replacements(excitor, line + offset(kind), range.size, scratch.sums);
                for (int j = 0; j < range.size; ++j) {
                    const Line by = *singles.lines(range.first + j);
                    if (by == line)
                        diagonal += scratch.sums[j];
                    else
                        scratch.items.push_back(
                            {scale * scratch.sums[j] * guesses_[kind][by], number, -1, hs, ps, by});
                }
            }
        scratch.items.push_back({walker.weight * diagonal * guess(excitor, all, all), number, -1, 1,
                                 0, excitor[holes][0]});
        scratch.subsets.take(lines_, excitor);
        for (const Move& move : moves_)
            for (unsigned hs : move.masks[holes])
                for (unsigned ps : move.masks[particles])
                    if (const double size = size_of(move, scratch.subsets(holes, hs),
                                                    scratch.subsets(particles, ps)))
                        scratch.items.push_back(
                            {walker.weight * size * guess(excitor, all ^ hs, all ^ ps), number,
                             Id(&move - moves_.data()), uint8_t(hs), uint8_t(ps), 0});
    }

    void sum_replacements(const Excitor& excitor, int line, int size,
                          std::vector<float>& sums) const {
        const float* alone = &replacements_[replacements_of(line, n_lines_)];
        sums.assign(alone, alone + size);
        for (int kind : {holes, particles})
            for (int k = 0; k < lines_.rank; ++k) {
                const float* beside =
                    &replacements_[replacements_of(line, excitor[kind][k] + offset(kind))];
                for (int j = 0; j < size; ++j) sums[j] += beside[j];
            }
    }

    void replace(const Walker& walker, const Scratch::Item& item, double weight,
                 Scratch& scratch) const {
        arrive(walker.excitor, item, {{item.line + offset(item.ps != 0)}, 1}, weight, scratch);
    }

    void move(const Walker& walker, const Scratch::Item& item, double fraction, double weight,
              Random& random, Scratch& scratch) const {
        const Move& move = moves_[item.move];
        if (!move.first) {
            const Line* ab = two_particles(scratch.subsets(particles, item.ps));
            const auto [e, f, factor] = vvvv_->draw(ab[0], ab[1], random);
            const Few next{{e + offset(particles), f + offset(particles)}, 2};
            return arrive(walker.excitor, item, next, factor * weight, scratch);
        }
        const auto pick = [&](const Panel& panel, const String& h, const String& p, double share) {
            const auto sums = row(panel, h, p);
            const double target = share * total(sums);
            const size_t at =
                std::partition_point(sums.begin(), sums.end() - 1,
                                     [&](float sum) { return std::abs(sum) <= target; }) -
                sums.begin();
            weight *= std::copysign(1.f, sums[at]) * panel.at(h, p).sign;
            const Charge q = panel.q(h.charge, p.charge);
            if (!panel.is_twin(q)) return panel.inner.sets[q][at];
            ByKind<Id> set = panel.inner.sets[negated(q)][at];
            for (int kind : {holes, particles}) {
                const Entry twin = panel.inner.strings[kind]->twins[set[kind]];
                set[kind] = twin.position(), weight *= twin.sign();
            }
            return set;
        };
        auto set = pick(*move.first, scratch.subsets(holes, item.hs),
                        scratch.subsets(particles, item.ps), fraction);
        if (move.second) {
            const auto [h, p] = strings(move.first->inner, set);
            set = pick(*move.second, h, p, random.uniform());
        }
        arrive(walker.excitor, item, few((move.second ? move.second : move.first)->inner, set),
               move.sign * weight, scratch);
    }

    // The new lines take the places of those that go, in order. Sorting then gives the sign.
    void arrive(Excitor excitor, const Scratch::Item& item, const Few& next, double weight,
                Scratch& scratch) const {
        int k = 0;
        for (int kind : {holes, particles}) {
            for (unsigned mask = kind == holes ? item.hs : item.ps; mask; mask &= mask - 1)
                excitor[kind][std::countr_zero(mask)] = next.lines[k++] - offset(kind);
            weight *= sort_lines(excitor[kind].data(), lines_.rank);
        }
        if (!weight) return;
        weight /= -lines_.denominator(excitor) * guess(excitor, lines_.all(), lines_.all());
        if (!scratch.spread.empty() && scratch.spread.back().excitor == excitor)
            scratch.spread.back().weight += weight;
        else
            scratch.spread.push_back({excitor, weight});
    }

    const Lines& lines_;
    ByKind<std::vector<double>> guesses_;
    int n_lines_;
    int64_t n_replacements_ = 0;
    std::vector<int64_t> first_replacement_;
    std::vector<float> replacements_;
    std::vector<Move> moves_;
    std::optional<VvvvMoves> vvvv_;
};

}  // namespace diagccmc::hybrid
