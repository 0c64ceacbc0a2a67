// Independent samples of a correction -Σ L ω / D whose rank below, the middle one, is not stored.
//
// An excitor reads the middle rank's amplitudes through bare vertices. Each is made on demand
// without couplings, as x = -ω / D, and stands for the true one when multiplied by a scale s.
#pragma once

#include "draws.hpp"

namespace diagccmc::hybrid {

// Its Λ is stood in for by `partner`, over -D if `divides`, plus x if `has_amplitudes`.
struct MiddleRank {
    const Factors* factors;
    const Sum *residual, *partner;
    const Couplings* couplings;
    bool divides, has_amplitudes;
};

// A change of the middle rank in one row, and in its twin.
struct RowChange {
    const Layout& layout;
    const Rows& rows;
    const float* values;
    std::vector<int> marks;  // by hole: 1 if the row has it, plus 16 if its twin has

    // Of the holes in this mask, how many the nearer twin has.
    int shared(const Excitor& excitor, unsigned mask) const {
        int sum = 0;
        for (; mask; mask &= mask - 1) sum += marks[excitor[holes][std::countr_zero(mask)]];
        return std::max(sum % 16, sum / 16);
    }

    double operator()(const Excitor& excitor) const {
        const Pair of_holes{layout.holes.x.find(excitor[holes].data()), 0};
        const Row row = Rows::find(&rows, layout.rows[layout.number(of_holes)]);
        if (!row.sign) return 0;
        Pair column{layout.particles.x.find(excitor[particles].data()), 0};
        if (row.is_twin) column = layout.particles.twin(column);
        return row.sign * column.sign * values[row.offset + layout.particles.position(column)];
    }
};

class NestedEstimator {
public:
    // The two sums have only the terms of the stored ranks.
    NestedEstimator(const Factors& factors, const Proposal& proposal, const Sum& left,
                    const Sum& right, MiddleRank middle, int threads)
        : factors_(factors),
          proposal_(proposal),
          left_(left),
          right_(right),
          middle_(middle),
          threads_(threads) {}

    // A vertex by which L reads the middle rank. ω has it too if it is `two_body`, and so
    // symmetric.
    void add(const Panel& vertex, double weight, bool two_body) {
        const unsigned all = factors_.lines.all();
        Link link{&vertex, float(weight), two_body, {}, ByCharge<std::vector<float>>(1)};
        for (int kind : {holes, particles}) link.masks[kind] = subsets_of(all, vertex.shape[kind]);
        for (Charge q : vertex.inner.charges)
            for (const auto& set : vertex.inner.sets[q])
                link.guesses.edit(q).push_back(middle_.couplings->guess(vertex.inner, set));
        links_.push_back(std::move(link));
    }

    // Of the correction at s x. Of the amplitudes that an excitor reads, about `reads` are made.
    // `linears` and `squares` get each sample's parts of first and second order in x.
    Counts sample(double scale, double reads, Effort effort, int64_t count, uint64_t seed,
                  Samples samples) const {
        const auto one = [&](int64_t k, Reader& worker, const Excitor& excitor,
                             double probability) {
            const double divisor = factors_.lines.denominator(excitor) * probability;
            const double stored_left = left_(worker.scene, worker.random);
            samples.glimpses[k] = stored_left ? stored_left * stored_left / std::abs(divisor) : 0;
            const double chance = effort.chance(samples.glimpses[k]);
            if (worker.random.uniform() >= chance) return;
            const auto [left, right, both] = factors_of(excitor, stored_left, reads, worker);
            const double weight = -1 / (divisor * chance);
            const double linear = left[0] * right[1] + left[1] * right[0] - both[0];
            const double square = left[1] * right[1] - both[1];
            const double value = left[0] * right[0] + scale * (linear + scale * square);
            if (value) samples.values[k] = weight * value;
            if (linear) samples.linears[k] = weight * scale * linear;
            if (square) samples.squares[k] = weight * scale * scale * square;
            samples.sizes[k] = std::abs(samples.values[k]);
        };
        return Draws(proposal_, count, seed, threads_)
            .each<Reader>(factors_, *middle_.factors, one);
    }

    // The sum of the samples' first-order changes, as a row of s x moves.
    //
    // What an excitor reads of that row is quick to sum. Its two factors are not, and are made only
    // with a chance that follows those sums.
    std::pair<double, Counts> change_by(const RowChange& change, double scale, double reads,
                                        int64_t count, uint64_t seed) const {
        // With one hole of the row lacking, the row is but one term in a sum over all holes.
        const auto kept = [&, few = 1 / std::sqrt(change.marks.size())](const Excitor& excitor) {
            const int lacking =
                factors_.lines.rank - 1 - change.shared(excitor, factors_.lines.all());
            return lacking > 1 ? 0 : lacking ? few : 1;
        };
        const Draws draws(proposal_, count, seed, threads_, kept);
        struct Glimpse {
            double read[2], stored_left, root, value;  // `read` is by one-body vertices, and by two
        };
        std::vector<Glimpse> glimpses(draws.list.size());
        const Counts listed = draws.each<Reader>(
            factors_, *middle_.factors,
            [&](int64_t k, Reader& worker, const Excitor& excitor, double probability) {
                Glimpse& own = glimpses[k];
                list_reads(excitor, worker, &change);
                worker.counts[neighbours] += worker.reads.size();
                const double divisor = factors_.lines.denominator(excitor) * probability;
                for (const Read& read : worker.reads)
                    if (Excitor below{}; const int sign = assemble(excitor, read, below))
                        if (const double value = sign * read.vertex * change(below))
                            own.read[read.link->two_body] -= value / (divisor * kept(excitor));
                own.stored_left = left_(worker.scene, worker.random);
                own.root = std::sqrt(std::abs(divisor));
            });
        // A factor is guessed from the stored ranks' share of L, and from its usual size.
        double usual = 0, all_sizes = 0, total = 0;
        for (const Glimpse& each : glimpses)
            if (each.root) usual += std::abs(each.stored_left) / each.root / glimpses.size();
        const auto size_of = [&](const Glimpse& each) {
            const double factor = usual ? std::abs(each.stored_left) + usual * each.root : 1;
            return factor * (std::abs(each.read[0]) + std::abs(each.read[1]));
        };
        for (const Glimpse& each : glimpses) all_sizes += size_of(each);
        Counts counts = draws.each<Reader>(
            factors_, *middle_.factors,
            [&](int64_t k, Reader& worker, const Excitor& excitor, double) {
                Glimpse& own = glimpses[k];
                const double chance =
                    std::min(1., share_taken * glimpses.size() * size_of(own) / all_sizes);
                if (!size_of(own) || worker.random.uniform() >= chance) return;
                const auto [left, right, _] = factors_of(excitor, own.stored_left, reads, worker);
                const double of_left = middle_.has_amplitudes * (right[0] + scale * right[1]);
                const double of_both = of_left + left[0] + scale * left[1];
                own.value = (own.read[0] * of_left + own.read[1] * of_both) / chance;
            });
        for (const Glimpse& each : glimpses) total += each.value;
        counts[left_sums] = glimpses.size(), counts[neighbours] = listed[neighbours];
        return {total, counts};
    }

private:
    static constexpr double share_taken = 0.1;  // of the excitors that read a row

    struct Link {
        const Panel* vertex;
        float weight;
        bool two_body;
        ByKind<std::vector<unsigned>> masks;
        ByCharge<std::vector<float>> guesses;  // of the inner lines
    };
    // One amplitude that the excitor reads.
    struct Read {
        const Link* link;
        const ByKind<Id>* inner;
        float vertex, size;  // the second is |vertex| times a guess at the amplitude
        ByKind<uint8_t> open;
    };
    struct Reader : Worker {
        using Worker::Worker;
        std::vector<Read> reads;
    };
    // By the power of s. `both` is what left × right[1] gains, in the mean, by sharing their reads.
    struct Polynomials {
        double left[2], right[2], both[2];
    };

    Polynomials factors_of(const Excitor& excitor, double stored_left, double reads,
                           Reader& worker) const {
        ++worker.counts[right_sums];
        Polynomials found{{stored_left, 0}, {right_(worker.scene, worker.random), 0}, {}};
        const double step = list_reads(excitor, worker) / reads;
        for (const Read& read : worker.reads) {
            Excitor below{};
            if (read.size < step && worker.random.uniform() * step >= read.size) continue;
            const double chance = std::min(read.size / step, 1.);
            const double vertex = read.vertex * assemble(excitor, read, below) / chance;
            if (!vertex) continue;
            Scene& scene = worker.other_scene;
            scene.take(below), ++worker.counts[made_amplitudes];
            const double gap = -middle_.factors->lines.denominator(below);
            const double x = vertex * over((*middle_.residual)(scene, worker.random), gap);
            const double partner = vertex * (*middle_.partner)(scene, worker.random);
            const double left[] = {middle_.divides ? over(partner, gap) : partner,
                                   middle_.has_amplitudes * x};
            found.right[1] += read.link->two_body * x;
            for (int power : {0, 1}) {
                found.left[power] += left[power];
                found.both[power] += (1 - chance) * left[power] * read.link->two_body * x;
            }
        }
        return found;
    }

    static double over(double sum, double gap) { return sum ? sum / gap : 0; }

    // All, or those that may lie in a row. Returns the sum of their sizes.
    double list_reads(const Excitor& excitor, Reader& worker,
                      const RowChange* row = nullptr) const {
        const unsigned all = factors_.lines.all();
        const Subsets& subsets = worker.scene.subsets;
        double total = 0;
        worker.reads.clear();
        for (const Link& link : links_)
            for (unsigned hs : link.masks[holes])
                for (unsigned ps : link.masks[particles]) {
                    if (row && row->shared(excitor, all ^ hs) < std::popcount(all ^ hs)) break;
                    const String &h = subsets(holes, hs), &p = subsets(particles, ps);
                    const auto [vertex, sign] = link.vertex->at(h, p);
                    if (!vertex) continue;
                    const Charge q = link.vertex->q(h.charge, p.charge);
                    const auto& sets = link.vertex->inner.sets[q];
                    const ByKind<uint8_t> open{uint8_t(all ^ hs), uint8_t(all ^ ps)};
                    const float guess = middle_.couplings->guess(excitor, all ^ hs, all ^ ps);
                    const float weight = link.weight * sign * sign_of_merge(hs, all ^ hs) *
                                         sign_of_merge(ps, all ^ ps);
                    for (size_t k = 0; k < sets.size(); ++k)
                        if (const float size = std::abs(vertex[k]) * guess * link.guesses[q][k]) {
                            worker.reads.push_back(
                                {&link, &sets[k], weight * vertex[k], size, open});
                            total += size;
                        }
                }
        return total;
    }

    // The inner lines come before the open ones. Returns the sign of sorting them.
    static int assemble(const Excitor& excitor, const Read& read, Excitor& below) {
        int sign = 1;
        for (int kind : {holes, particles}) {
            const Strings& strings = *read.link->vertex->inner.strings[kind];
            Line* const first = below[kind].data();
            Line* next = std::copy_n(strings.lines((*read.inner)[kind]), strings.length, first);
            for (unsigned mask = read.open[kind]; mask; mask &= mask - 1)
                *next++ = excitor[kind][std::countr_zero(mask)];
            sign *= sort_lines(first, next - first);
        }
        return sign;
    }

    const Factors& factors_;
    const Proposal& proposal_;
    const Sum &left_, &right_;
    MiddleRank middle_;
    int threads_;
    std::vector<Link> links_;
};

}  // namespace diagccmc::hybrid
