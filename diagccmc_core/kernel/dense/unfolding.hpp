// A tensor seen as a matrix: some of its lines index the rows, and the rest the columns.
#pragma once

#include <memory>
#include <optional>

#include "layout.hpp"

namespace diagccmc::dense {

// One side of a tensor as θ_u θ_w: w's one string is merged into u's X, or into its Y.
class Splitting {
public:
    Splitting(const Side& whole, const Side& u, const Side& w, bool into_y)
        : whole_(whole),
          u_(u),
          w_(w),
          into_y_(into_y),
          merge_(whole.tables.merge((into_y ? u.y : u.x).length, w.x.length)) {}

    Charge charge(Charge of_u, Charge of_w) const {
        return into_y_ ? minus(of_u, of_w) : plus(of_u, of_w);
    }

    // If not, each place in the whole side comes from one u and one w.
    bool merges() const { return (into_y_ ? u_.y : u_.x).length && w_.x.length; }

    // Splittings that agree in this have the same tables.
    std::array<int64_t, 3> identity() const {
        return {intptr_t(&whole_), intptr_t(&u_) + into_y_, intptr_t(&w_)};
    }

    // Writes where each (u, w) lies in the whole side or, if `flipped`, where its twin does.
    void tabulate(Span us, Span ws, bool flipped, Entry* table, int64_t u_stride,
                  int64_t w_stride) const {
        const Charge of_w = flipped ? negated(ws.charge) : ws.charge;
        const Charge of_whole = charge(flipped ? negated(us.charge) : us.charge, of_w);
        const int64_t first = w_.x.ranges[ws.charge].first + ws.range.first;
        struct Place {
            Id base, stride, part;
            int sign;
        };
        std::vector<Place> of_us;
        std::vector<Entry> of_ws;
        of_us.reserve(us.range.size), of_ws.reserve(ws.range.size);
        u_.each(us.charge, us.range, [&](Pair u) {
            if (flipped) u = u_.twin(u);
            const auto [base, stride] = place(u, of_w, of_whole);
            of_us.push_back({Id(base), Id(stride), into_y_ ? u.y : u.x, u.sign * merge_.sign});
        });
        for (int64_t w = first; w < first + ws.range.size; ++w)
            of_ws.push_back(flipped ? w_.x.twins[w] : Entry::of(w, 1));
        const auto entry = [merge = merge_](Place u, Entry w) {
            const Entry merged = merge(u.part, w.position());
            return Entry::of((u.base + merged.position() * u.stride) * !!merged.bits,
                             u.sign * w.sign() * merged.sign());
        };
        // In blocks, as the merges and the table may each lie the other way round.
        constexpr int64_t edge = 64;
        const int64_t n_u = us.range.size, n_w = ws.range.size;
        for (int64_t top = 0; top < n_u; top += edge)
            for (int64_t left = 0; left < n_w; left += edge) {
                const int64_t bottom = std::min(top + edge, n_u),
                              right = std::min(left + edge, n_w);
                if (w_stride == 1)
                    for (int64_t i = top; i < bottom; ++i)
                        for (int64_t j = left; j < right; ++j)
                            table[i * u_stride + j] = entry(of_us[i], of_ws[j]);
                else
                    for (int64_t j = left; j < right; ++j)
                        for (int64_t i = top; i < bottom; ++i)
                            table[i * u_stride + j * w_stride] = entry(of_us[i], of_ws[j]);
            }
    }

    // For all charges at once, with positions among all pairs.
    std::vector<Entry> tabulate() const {
        std::vector<Entry> table(u_.count * w_.count);
        for (Charge of_u : u_.charges)
            for (Charge of_w : w_.charges) {
                const Range us = u_.ranges[of_u], ws = w_.ranges[of_w];
                const Range merged = whole_.ranges[charge(of_u, of_w)];
                if (!merged.size) continue;
                Entry* corner = &table[us.first * w_.count + ws.first];
                tabulate({of_u, {0, us.size}}, {of_w, {0, ws.size}}, false, corner, w_.count, 1);
                for (int64_t i = 0; i < us.size; ++i, corner += w_.count)
                    for (Entry& entry : std::span(corner, ws.size))
                        entry.bits += entry.bits ? merged.first << 2 : 0;
            }
        return table;
    }

private:
    // The position in the whole side is base + stride × that of the merged string.
    std::pair<int64_t, int64_t> place(Pair u, Charge of_w, Charge of_whole) const {
        const Charge of_x = u_.x.charge_of[u.x], of_y = u_.y.charge_of[u.y];
        if (!into_y_)
            return {whole_.start(of_whole, plus(of_x, of_w)) + u_.y.local(u.y),
                    u_.y.ranges[of_y].size};
        const int64_t width = whole_.y.ranges[plus(of_y, of_w)].size;
        return {whole_.start(of_whole, of_x) + u_.x.local(u.x) * width, 1};
    }

    const Side &whole_, &u_, &w_;
    bool into_y_;
    Merge merge_;
};

// The lines that index a matrix. Its blocks are by q = direction × (hole − particle charge).
struct Index {
    const Side *holes, *particles;
    int direction;

    Charge q(Charge of_holes, Charge of_particles) const {
        return direction > 0 ? minus(of_holes, of_particles) : minus(of_particles, of_holes);
    }
    Charge particle_charge(Charge of_holes, Charge q) const {
        return direction > 0 ? minus(of_holes, q) : plus(of_holes, q);
    }
};

class Unfolding {
public:
    Unfolding(const Layout& layout, Index u, Index w, bool into_y)
        : layout(layout),
          first(u),
          second(w),
          holes_(layout.holes, *u.holes, *w.holes, into_y),
          particles_(layout.particles, *u.particles, *w.particles, into_y),
          rows_(std::make_shared<std::vector<Entry>>(holes_.tabulate())) {}

    Unfolding transposed() const {
        Unfolding other = *this;
        std::swap(other.first, other.second), other.swapped_ = !swapped_;
        return other;
    }

    // Of a tensor with no holes, only the columns whose X is one of these strings are held.
    Unfolding in_strip(Span xs) const {
        if (layout.holes.n_lines()) throw std::invalid_argument("a strip has no holes");
        Unfolding other = *this;
        other.strip = xs;
        return other;
    }
    Range held() const {
        return strip ? layout.particles.with_x(0, *strip) : Range{0, layout.size};
    }

    Charge charge(Charge of_first, Charge of_second) const {
        return swapped_ ? holes_.charge(of_second, of_first) : holes_.charge(of_first, of_second);
    }

    // The q of the first index that goes with this one of the second.
    Charge first_q(Charge q) const {
        return swapped_ ? minus(q, layout.charge) : plus(q, layout.charge);
    }

    // The row that two sets of holes make, each given by its charge and position. It has the sign
    // of their merge.
    Row row(Charge of_first, int64_t i, Charge of_second, int64_t j) const {
        i += first.holes->ranges[of_first].first, j += second.holes->ranges[of_second].first;
        const Entry entry =
            (*rows_)[swapped_ ? j * first.holes->count + i : i * second.holes->count + j];
        Row row = entry.bits ? layout.rows[entry.position()] : Row{};
        return row.sign *= entry.sign(), row;
    }

    // Whether the first index has the particles of X, as a strip's rows do.
    bool has_x_first() const { return !swapped_; }

    bool merges_particles() const { return particles_.merges(); }
    bool splits_particles_as(const Unfolding& other) const {
        return particles_.identity() == other.particles_.identity() && swapped_ == other.swapped_;
    }
    // Between the tables of two that merge the same particles, maybe in the opposite order.
    int sign_against(const Unfolding& other) const {
        const int swaps = first.particles->n_lines() * second.particles->n_lines();
        return swapped_ != other.swapped_ && swaps % 2 ? -1 : 1;
    }

    // The column that each pair of particles makes, as [first][second] or [second][first].
    void columns(Span firsts, Span seconds, bool flipped, bool second_major, Entry* table) const {
        const int64_t first_stride = second_major ? 1 : seconds.range.size;
        const int64_t second_stride = second_major ? firsts.range.size : 1;
        if (swapped_)
            particles_.tabulate(seconds, firsts, flipped, table, second_stride, first_stride);
        else
            particles_.tabulate(firsts, seconds, flipped, table, first_stride, second_stride);
        if (const Id shift = held().first << 2)
            for (Entry& entry : std::span(table, firsts.range.size * seconds.range.size))
                entry.bits -= entry.bits ? shift : 0;
    }

    using TableName = std::array<int64_t, 12>;
    TableName table_name(Span firsts, Span seconds, bool flipped, bool second_major) const {
        const auto [whole, u, w] = particles_.identity();
        const Span us = swapped_ ? seconds : firsts, ws = swapped_ ? firsts : seconds;
        return {us.charge,
                ws.charge,
                whole,
                u,
                w,
                us.range.first,
                us.range.size,
                ws.range.first,
                ws.range.size,
                2 * flipped + (second_major != swapped_),
                held().first,
                strip ? held().size : 0};
    }

    const Layout& layout;
    Index first, second;
    std::optional<Span> strip;

private:
    Splitting holes_, particles_;
    std::shared_ptr<std::vector<Entry>> rows_;
    bool swapped_ = false;
};

}  // namespace diagccmc::dense
