// A tensor laid out for one excitor at a time: a vector or a matrix for each set of external lines.
#pragma once

#include "../common/memory.hpp"
#include "../common/parallel.hpp"
#include "../dense/layout.hpp"
#include "excitor.hpp"

namespace diagccmc::hybrid {

using Shape = ByKind<int>;
constexpr int lanes = 8;

// The sets of lines that a sum runs over, by q: the charge of the holes less the particles'.
class Internal {
public:
    Internal(const Lines& lines, Shape shape)
        : shape(shape),
          strings{lines.strings[holes][shape[holes]], lines.strings[particles][shape[particles]]},
          blocks(shape[holes] + shape[particles]),
          sets(shape[holes] + shape[particles]),
          size(shape[holes] + shape[particles]) {
        for (Charge of_holes : strings[holes]->charges)
            for (Charge of_particles : strings[particles]->charges) {
                const Charge q = minus(of_holes, of_particles);
                const Range hs = strings[holes]->ranges[of_holes];
                const Range ps = strings[particles]->ranges[of_particles];
                if (sets[q].empty()) charges.push_back(q);
                blocks.edit(q).push_back({hs, ps});
                for (Id h = hs.first; h < hs.end(); ++h)
                    for (Id p = ps.first; p < ps.end(); ++p) sets.edit(q).push_back({h, p});
                size.edit(q) = sets[q].size();
            }
    }

    bool is_empty() const { return !shape[holes] && !shape[particles]; }
    // Vectors are filled up with zeros to whole registers.
    int padded(Charge q) const {
        return is_empty() ? size[q] : (size[q] + lanes - 1) / lanes * lanes;
    }

    Shape shape;
    ByKind<const Strings*> strings;
    std::vector<Charge> charges;
    ByCharge<std::vector<ByKind<Range>>> blocks;
    ByCharge<std::vector<ByKind<Id>>> sets;
    ByCharge<int> size;
};

// A packed tensor, which the owner keeps alive.
struct Tensor {
    const Layout* layout;
    const float* values;
};

// A panel's three sets of lines. Two of them, merged in that order, make a tensor's X, two its Y.
enum Slot { nothing, external, outer, inner };
using Slots = std::array<int, 4>;

// The elements for some external lines. They count with this sign.
struct Signed {
    const float* values = nullptr;
    float sign = 0;
};

// For external lines, it holds [outer][inner] for each q of the outer lines.
//
// A closed shell's two-body tensor with one or three inner lines holds only the q of positive spin.
// The others are read from their twins, in whose order the inner sets then come. For single lines
// that is their own order.
class Panel {
public:
    Panel(const Lines& lines, Tensor tensor, Shape shape, Shape of_outer, Shape of_inner,
          Slots slots, int threads)
        : shape(shape),
          outer(lines, of_outer),
          inner(lines, of_inner),
          strings_{lines.strings[holes][shape[holes]], lines.strings[particles][shape[particles]]},
          n_charges_(16 * shape[particles] + 8),
          blocks_((16 * shape[holes] + 8) * n_charges_),
          starts_(shape[holes] + shape[particles]),
          reader_(*tensor.layout, {Shape{}, shape, of_outer, of_inner}, slots) {
        const auto group = [&](int slot) {
            return (std::ranges::find(slots, slot) - slots.begin()) / 2;
        };
        direction_ = group(external) == group(Slot::inner) ? -1 : 1;
        const int n_inner = of_inner[holes] + of_inner[particles];
        has_twins_ = lines.tables[holes]->spin_flip && outer.is_empty() && n_inner % 2 &&
                     shape[holes] + shape[particles] + n_inner == 4;
        int64_t size = 0;
        for (Charge of_holes : strings_[holes]->charges)
            for (Charge of_particles : strings_[particles]->charges) {
                if (is_twin(q(of_holes, of_particles))) continue;
                const Range hs = strings_[holes]->ranges[of_holes];
                const Range ps = strings_[particles]->ranges[of_particles];
                const int64_t width = lay_out(q(of_holes, of_particles)), row = width * ps.size;
                const int64_t origin = size - hs.first * row - ps.first * width;
                blocks_[index(of_holes, of_particles)] = {origin, row, width, false};
                if (has_twins_)
                    blocks_[index(negated(of_holes), negated(of_particles))] = {origin, row, width,
                                                                                true};
                size += row * hs.size;
                if (width) filled_.push_back({of_holes, of_particles});
            }
        values_.resize(size);
        threads_ = size_t(size) > least_shared ? threads : 1;
        parallel(threads_, filled_.size() * threads_, [&](int k) {
            each_element(filled_[k / threads_], k % threads_, threads_,
                         [&](int64_t at, int64_t offset, int sign) {
                             values_[at] = sign * tensor.values[offset];
                         });
        });
    }

    // A derivative is summed as the panel is laid out, and then given to a tensor.
    void begin_derivative() { derivatives_.assign(values_.size(), 0); }
    bool has_derivative() const { return !derivatives_.empty(); }
    float* derivative(const float* element) const {
        return &derivatives_[element - values_.data()];
    }
    void end_derivative(float* tensor) {
        for (const auto& charges : filled_)
            each_element(charges, 0, 1, [&](int64_t at, int64_t offset, int sign) {
                tensor[offset] += sign * derivatives_[at];
            });
        derivatives_ = decltype(derivatives_)();
    }
    const Layout& layout() const { return reader_.layout; }

    // Of the outer and the inner lines together.
    Charge q(Charge of_holes, Charge of_particles) const {
        return direction_ > 0 ? minus(of_holes, of_particles) : minus(of_particles, of_holes);
    }
    bool is_twin(Charge q) const { return has_twins_ && spin_of(q) < 0; }
    Signed at(const String& h, const String& p) const {
        const Block& block = blocks_[index(h.charge, p.charge)];
        if (!block.width) return {};
        const Entry i = h.frames[block.is_twin], a = p.frames[block.is_twin];
        return {&values_[block.at(i.position(), a.position())], float(i.sign() * a.sign())};
    }
    Id start(Charge q, Charge of_outer) const { return starts_[q][of_outer]; }

    // Calls visit(holes, particles, values) for each set of external lines that holds any. Those
    // with the same holes, if there are holes, come in order and on one thread.
    template <class Visit>
    void each(Visit&& visit) {
        const int slow = shape[holes] ? holes : particles, fast = 1 - slow;
        parallel(threads_, strings_[slow]->count(), [&](Id id) {
            ByKind<String> both;
            both[slow] = string_of(*strings_[slow], id);
            for (Id other = 0; other < strings_[fast]->count(); ++other) {
                both[fast] = string_of(*strings_[fast], other);
                const auto& [h, p] = both;
                const float* values = at(h, p).values;
                if (values && !is_twin(q(h.charge, p.charge)))
                    visit(h, p, const_cast<float*>(values));
            }
        });
    }
    const Strings& strings(int kind) const { return *strings_[kind]; }

    Shape shape;
    Internal outer, inner;

private:
    struct Block {
        int64_t origin = 0, row = 0, width = 0;
        bool is_twin = false;

        int64_t at(int64_t h, int64_t p) const { return origin + h * row + p * width; }
    };
    using Ids = std::array<Id, 4>;  // by slot

    // Finds the tensor's strings from the panel's.
    struct Reader {
        Reader(const Layout& layout, std::array<Shape, 4> shapes, Slots slots)
            : layout(layout), sides{&layout.holes, &layout.particles}, slots(slots) {
            for (int kind : {holes, particles})
                for (int k = 0; k < 4; ++k) {
                    StringTables& tables = sides[kind]->tables;
                    const int length = shapes[slots[k]][kind];
                    parts[kind][k] = &tables.strings(length);
                    if (k % 2)
                        merges[kind][k / 2] = tables.merge(parts[kind][k - 1]->length, length);
                }
        }

        Pair pair(int kind, const Ids& ids) const {
            Id merged[2];
            int sign = 1;
            for (int group = 0; group < 2; ++group) {
                const Id u = ids[slots[2 * group]], w = ids[slots[2 * group + 1]];
                const Charge charge = plus(parts[kind][2 * group]->charge_of[u],
                                           parts[kind][2 * group + 1]->charge_of[w]);
                const Entry entry = merges[kind][group](u, w);
                merged[group] = (group ? sides[kind]->y : sides[kind]->x).ranges[charge].first +
                                entry.position();
                sign *= entry.sign() * merges[kind][group].sign;
            }
            return {merged[0], merged[1], sign};
        }
        Row row(const Ids& ids) const {
            const Pair found = pair(holes, ids);
            if (!found.sign) return {};
            const Side& side = *sides[holes];
            Row row = layout.rows[side.ranges[side.charge_of(found)].first + side.position(found)];
            return row.sign *= found.sign, row;
        }
        Entry column(const Ids& ids, bool flipped) const {
            Pair found = pair(particles, ids);
            if (!found.sign) return {};
            if (flipped) found = sides[particles]->twin(found);
            return Entry::of(sides[particles]->position(found), found.sign);
        }

        const Layout& layout;
        ByKind<const Side*> sides;
        Slots slots;
        ByKind<std::array<const Strings*, 4>> parts;
        ByKind<std::array<Merge, 2>> merges;
    };

    size_t index(Charge of_holes, Charge of_particles) const {
        return (of_holes + 8 * shape[holes]) * n_charges_ + of_particles + 8 * shape[particles];
    }

    int64_t lay_out(Charge q) {
        ByCharge<Id> starts(outer.shape[holes] + outer.shape[particles]);
        int64_t width = 0;
        for (Charge of_outer : outer.charges) {
            starts.edit(of_outer) = width;
            width += int64_t(outer.size[of_outer]) * inner.padded(minus(q, of_outer));
        }
        starts_.edit(q) = std::move(starts);
        return width;
    }

    // Calls visit(position, outer set, inner holes, inner particles) for each run of one matrix.
    template <class Visit>
    void each_run(Charge total, Visit&& visit) const {
        int64_t line = 0;
        for (Charge of_outer : outer.charges)
            for (const auto& set : outer.sets[of_outer]) {
                const Charge of_inner = minus(total, of_outer);
                int64_t at = std::exchange(line, line + inner.padded(of_inner));
                for (const auto& [hs, ps] : inner.blocks[of_inner])
                    for (Id i = hs.first; i < hs.end(); ++i, at += ps.size) visit(at, set, i, ps);
            }
    }

    // Calls visit(place in the panel, in the tensor, sign), for one part of the particles.
    // The rows of a matrix's elements follow from its holes alone, and the columns from its
    // particles.
    void each_element(ByKind<Charge> charges, int part, int parts, auto&& visit) const {
        const Range hs = strings_[holes]->ranges[charges[holes]];
        const Range all = strings_[particles]->ranges[charges[particles]];
        const auto [from, count] = part_of(all.size, part, parts);
        const Range ps{all.first + from, count};
        if (!ps.size) return;
        const Charge total = q(charges[holes], charges[particles]);
        const Block& block = blocks_[index(charges[holes], charges[particles])];
        struct Run {
            Row row;
            int64_t target, first, size;
        };
        std::vector<Run> runs;
        bool is_needed[2] = {};
        for (Id h = 0; h < hs.size; ++h)
            each_run(total, [&](int64_t at, const auto& set, Id i, Range js) {
                const Row row = reader_.row({0, Id(hs.first + h), set[holes], i});
                if (row.sign)
                    runs.push_back({row, h * block.row + at, at, js.size}),
                        is_needed[row.is_twin] = true;
            });
        std::vector<Entry> columns(2 * block.width);
        for (Id p = 0; p < ps.size; ++p) {
            for (int flipped : {0, 1})
                if (is_needed[flipped])
                    each_run(total, [&](int64_t at, const auto& set, Id, Range js) {
                        for (Id j = 0; j < js.size; ++j)
                            columns[flipped * block.width + at + j] = reader_.column(
                                {0, Id(ps.first + p), set[particles], Id(js.first + j)}, flipped);
                    });
            const int64_t matrix = block.at(hs.first, ps.first + p);
            for (const auto& [row, target, first, size] : runs) {
                const Entry* column = &columns[row.is_twin * block.width + first];
                for (int64_t j = 0; j < size; ++j)
                    visit(matrix + target + j, row.offset + column[j].position(),
                          row.sign * column[j].sign());
            }
        }
    }

    ByKind<const Strings*> strings_;
    int direction_, n_charges_, threads_;
    bool has_twins_;
    std::vector<Block> blocks_;
    ByCharge<ByCharge<Id>> starts_;
    Reader reader_;
    std::vector<ByKind<Charge>> filled_;
    diagccmc::Table<float> values_;
    mutable diagccmc::Table<float> derivatives_;
};

}  // namespace diagccmc::hybrid
