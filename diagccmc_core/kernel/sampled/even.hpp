// Walker-less even selection: excitors first, then a vertex, a sign sequence and the lines.
#pragma once

#include "../diagrams/residual.hpp"
#include "../diagrams/vertices.hpp"

namespace diagccmc {

// How many hole and particle lines.
using Shape = std::pair<int, int>;

// One vertex, as it can be joined to the excitors of a combination.
struct Pairing {
    int vertex;
    Shape external;
    std::vector<std::vector<Shape>> sign_sequences;  // the internal lines of each excitor
};

struct Combination {
    std::vector<int> ranks;
    std::vector<Pairing> pairings;
    bool dies;  // whether the diagonal vertices join its two excitors within the truncation
};

template <int W>
class EvenSampler {
public:
    // The paper's B, over the diagrams found for one pairing or for one combination's death.
    struct Record {
        double count = 0, sum = 0, maximum = 0;
    };

    EvenSampler(const Vertices<W>& vertices, std::vector<Combination> combinations,
                const std::vector<int>& spins, Diagonal diagonal, Residual<W>& residual)
        : vertices_(vertices),
          combinations_(std::move(combinations)),
          diagonal_(std::move(diagonal)),
          residual_(residual) {
        for (const Combination& combination : combinations_) {
            first_pairing_.push_back(n_pairings_);
            n_pairings_ += combination.pairings.size();
        }
        for (size_t line = 0; line < spins.size(); ++line)
            if (spins[line] > 0) spin_up_ = spin_up_ ^ Key<W>::of(line);
        const LineSets<W>& sets = vertices.sets;
        for (int id = 0; id < n_subsets(sets.n_holes); ++id) file(holes_, id * sets.stride());
        for (int id = 0; id < n_subsets(sets.n_particles); ++id) file(particles_, id);
    }

    void begin(ClusterOperator<W> amplitudes, std::span<const double> vertex_probabilities) {
        amplitudes_ = std::move(amplitudes);
        probabilities_.assign(vertex_probabilities.begin(), vertex_probabilities.end());
        items_.clear();
        for (uint32_t rank = 0; rank < amplitudes_.size(); ++rank)
            for (size_t k = 0; k < amplitudes_[rank].size(); ++k) {
                const double value = amplitudes_[rank].values[k];
                items_.push_back({rank, float(std::abs(value)), {k, value}});
            }
        excitors_.build(amplitudes_.size(), items_);
    }

    // Makes attempts[c] attempts of weight granularities[c] on each combination c.
    // Returns a record for each pairing, then one for each combination's death.
    std::vector<Record> sample(std::span<const int64_t> attempts,
                               std::span<const double> granularities,
                               const Diagonal& preconditioner, uint64_t seed) {
        const int threads = residual_.threads;
        std::vector records(threads, std::vector<Record>(n_pairings_ + combinations_.size()));
        parallel(threads, [&](int thread) {
            Worker worker{thread, Random(seed, thread), preconditioner, records[thread]};
            for (size_t c = 0; c < combinations_.size(); ++c)
                if (const auto [first, end] = share(attempts[c], thread, threads); first < end)
                    sample_combination(worker, c, end - first, granularities[c]);
        });
        for (int thread = 1; thread < threads; ++thread)
            for (size_t k = 0; k < records[0].size(); ++k) merge(records[0][k], records[thread][k]);
        return records[0];
    }

private:
    struct Worker {
        int thread;
        Random random;
        const Diagonal& preconditioner;
        std::vector<Record>& records;
    };
    // Codes by number of lines and by twice their spin projection, plus `zero_spin`.
    static constexpr int zero_spin = 8;
    using BySpin = std::array<std::array<std::vector<uint64_t>, 2 * zero_spin + 1>, 3>;

    static void merge(Record& into, const Record& other) {
        into = {into.count + other.count, into.sum + other.sum,
                std::max(into.maximum, other.maximum)};
    }

    int spin(const Key<W>& set) const { return 2 * (set & spin_up_).count() - set.count(); }

    void file(BySpin& lists, uint64_t code) const {
        const Key<W> set = vertices_.sets.decode(code);
        lists[set.count()][zero_spin + spin(set)].push_back(code);
    }

    // Dealing the attempts out among the vertices and sign sequences in runs, from a random
    // start, gives each its probability and keeps the branches of the inner loop predictable.
    [[gnu::flatten]] void sample_combination(Worker& worker, size_t c, size_t n,
                                             double weight) const {
        const Combination& combination = combinations_[c];
        Key<W> cluster[4];
        size_t done = 0;
        double due = worker.random.uniform();
        for (size_t index = 0; index < combination.pairings.size(); ++index) {
            const Pairing& pairing = combination.pairings[index];
            const size_t record = first_pairing_[c] + index;
            const double probability = probabilities_[record];
            for (const std::vector<Shape>& sequence : pairing.sign_sequences)
                for (due += n * probability / pairing.sign_sequences.size(); done + 1 <= due;
                     ++done) {
                    const double signed_weight = select_cluster(worker, c, weight, cluster);
                    spawn(worker, record, pairing, sequence, cluster, signed_weight / probability);
                }
        }
        for (; done < n; ++done) select_cluster(worker, c, weight, cluster);
    }

    // Draws the excitors, evaluates their death, and returns the weight with their sign.
    double select_cluster(Worker& worker, size_t c, double weight, Key<W>* cluster) const {
        const Combination& combination = combinations_[c];
        for (size_t m = 0; m < combination.ranks.size(); ++m) {
            const SignedIndex excitor = excitors_.draw(combination.ranks[m], worker.random);
            cluster[m] = amplitudes_[combination.ranks[m]].keys[excitor.index()];
            weight = excitor.sign().times(weight);
        }
        if (combination.dies) {
            Diagram<W> death(cluster[0], {});
            death.attach(cluster[1], {});
            if (!death.vanishes())  // else it violates exclusion, and cancels exactly
                store(worker, n_pairings_ + c, death, diagonal_.between(cluster[0], cluster[1]),
                      weight);
        }
        return weight;
    }

    void spawn(Worker& worker, size_t record, const Pairing& pairing,
               const std::vector<Shape>& sequence, const Key<W>* cluster, double weight) const {
        Random& random = worker.random;
        double choices = pairing.sign_sequences.size();  // 1 / (p_cont p_int p_ext)
        Diagram<W> diagram;
        for (size_t m = 0; m < sequence.size(); ++m) {
            int lines[2 * max_rank];
            const int rank = cluster[m].lines(lines) / 2;
            const Key<W> holes = choose_lines(lines, rank, sequence[m].first, random, choices);
            const Key<W> particles =
                choose_lines(lines + rank, rank, sequence[m].second, random, choices);
            diagram.attach(cluster[m], holes ^ particles);
        }
        if (diagram.vanishes()) return;
        uint64_t external;
        if (!choose_external(pairing.external, spin(diagram.internal), random, choices, external))
            return;
        const LineSets<W>& sets = vertices_.sets;
        const double element =
            vertices_.element(vertices_[pairing.vertex], external, sets.encode(diagram.internal));
        if (element == 0) return;
        diagram.add_external(sets.key(sets.slot(external)));
        if (!diagram.vanishes()) store(worker, record, diagram, element * choices, weight);
    }

    void store(Worker& worker, size_t record, const Diagram<W>& diagram, double value,
               double weight) const {
        const bool is_energy = !diagram.result.any();
        const double size =
            std::abs(value) / (is_energy ? 1 : worker.preconditioner(diagram.result));
        merge(worker.records[record], {1, size, size});
        residual_.spawn(worker.thread, diagram, value * weight);
    }

    static Key<W> choose_lines(const int* lines, int n, int count, Random& random,
                               double& choices) {
        if (count == 0) return {};
        const int first = random.below(n);
        choices *= count == 1 ? n : n * (n - 1) / 2;
        if (count == 1) return Key<W>::of(lines[first]);
        const int second = random.below(n - 1);
        return Key<W>::of(lines[first]) ^ Key<W>::of(lines[second + (second >= first)]);
    }

    // Uniform over the line sets that conserve spin. Returns false if there is none.
    bool choose_external(Shape shape, int total_spin, Random& random, double& choices,
                         uint64_t& code) const {
        code = 0;
        if (shape == Shape{0, 0}) return true;  // a vertex that breaks spin has no element
        const auto &holes = holes_[shape.first], &particles = particles_[shape.second];
        const auto partners = [&](int s) -> auto& {
            return particles[2 * zero_spin + total_spin - s];
        };
        // The holes' spin takes every other value from -shape.first.
        const int lowest = zero_spin - shape.first;
        uint64_t counts[3];
        for (int k = 0; k < 3; ++k)
            counts[k] = holes[lowest + 2 * k].size() * partners(lowest + 2 * k).size();
        const uint64_t total = counts[0] + counts[1] + counts[2];
        if (total == 0) return false;
        choices *= total;
        const uint64_t point = random.below(total);
        const int s = lowest + 2 * ((point >= counts[0]) + (point >= counts[0] + counts[1]));
        code += holes[s][random.below(holes[s].size())];
        code += partners(s)[random.below(partners(s).size())];
        return true;
    }

    const Vertices<W>& vertices_;
    const std::vector<Combination> combinations_;
    const Diagonal diagonal_;
    Residual<W>& residual_;
    std::vector<size_t> first_pairing_;
    size_t n_pairings_ = 0;
    Key<W> spin_up_;  // the lines that raise the spin projection
    BySpin holes_, particles_;
    ClusterOperator<W> amplitudes_;
    std::vector<double> probabilities_;
    AliasTables<SignedIndex> excitors_;
    std::vector<AliasTables<SignedIndex>::Item> items_;
};

}  // namespace diagccmc
