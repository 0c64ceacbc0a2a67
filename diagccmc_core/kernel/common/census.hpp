// Work and span: with one core, what the parallel phases would take on as many as they have
// threads.
#pragma once

#include <algorithm>
#include <chrono>
#include <map>
#include <vector>

namespace diagccmc {

// While it is on, a phase runs on the calling thread alone, and its tasks are timed.
class Census {
public:
    bool is_on = false;
    // In seconds: all tasks, each phase's longest chain, and the phases with tasks dealt in order.
    double work = 0, span = 0, forecast = 0;
    long phases = 0;
    double multiply_adds = 0;  // of the matrix products

    void count(double more) {
        if (is_on) multiply_adds += more;
    }

    bool is_counting() const { return !loads_.empty(); }

    void begin_phase(int threads) { loads_.assign(threads, 0), chains_.clear(), lap(); }

    // What has run since the last such call goes to the thread that is free first.
    void end_task() {
        if (!is_counting()) return;
        task_ += lap();
        *std::ranges::min_element(loads_) += task_;
        work += task_, chains_[-1] = std::max(chains_[-1], task_), task_ = 0;
    }

    // The same for a part of a task that must follow the earlier parts of a chain, if not -1.
    void end_link(int chain) {
        if (!is_counting()) return;
        const double seconds = lap();
        task_ += seconds, chains_[chain] += chain < 0 ? 0 : seconds;
    }

    void end_phase() {
        double longest = 0;
        for (const auto& [chain, seconds] : chains_) longest = std::max(longest, seconds);
        span += longest, forecast += std::max(longest, std::ranges::max(loads_));
        ++phases, loads_.clear();
    }

private:
    using Clock = std::chrono::steady_clock;

    double lap() {
        const Clock::time_point before = last_;
        return std::chrono::duration<double>((last_ = Clock::now()) - before).count();
    }

    std::vector<double> loads_;     // by thread
    std::map<int, double> chains_;  // -1 has the longest task
    double task_ = 0;
    Clock::time_point last_;
};

inline Census census;

}  // namespace diagccmc
