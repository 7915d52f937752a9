// The C functions through which `library.py` calls a Stan program, on whole batches of points.
// stanc's translation of the program is "model.hpp".

// Each thread has an autodiff stack of its own, but Stan starts no threads: Dask has the cores.
#define STAN_THREADS
#include <stan/math/rev/core/autodiffstackstorage.hpp>
#undef STAN_THREADS

// These two headers alone would need TBB's library, which may want a newer libstdc++ than Python
// has loaded. One gives stacks to TBB's threads, and the other times `profile` blocks.
#define STAN_MATH_REV_CORE_INIT_CHAINABLESTACK_HPP
#define STAN_MATH_REV_CORE_PROFILING_HPP
#include <string>
namespace stan::math {
struct profile_map {};
template <typename T>
struct profile {
  profile(const std::string&, profile_map&) {}
};
}  // namespace stan::math

#include "model.hpp"

#include <stan/io/json/json_data.hpp>
#include <stan/services/util/create_rng.hpp>

#include <cstdint>
#include <cstring>
#include <random>
#include <sstream>

#define EXPORTED extern "C" __attribute__((visibility("default")))

namespace {

// As in `library.Output`.
enum Output { LOG_DENSITY, GRADIENT, VALUES, PARAMETERS, COORDINATES };

thread_local std::string message, printed;

// A point's own digits seed its generated quantities, which makes them a function of the point.
auto generator_of(const Eigen::VectorXd& point) {
  std::vector<std::uint32_t> words(2 * point.size());
  std::memcpy(words.data(), point.data(), sizeof(double) * point.size());
  std::seed_seq seeds(words.begin(), words.end());
  return decltype(stan::services::util::create_rng(0, 0))(seeds);
}

void evaluate(const stan_model& model, int output, Eigen::VectorXd& point, Eigen::VectorXd& row,
              std::ostream* prints) {
  if (output == LOG_DENSITY) {
    row[0] = model.log_prob<false, true>(point, prints);
  } else if (output == GRADIENT) {
    stan::math::nested_rev_autodiff nested;
    Eigen::Matrix<stan::math::var, -1, 1> variables = point;
    stan::math::var level = model.log_prob<false, true>(variables, prints);
    level.grad();
    row << variables.adj(), level.val();
  } else if (output == COORDINATES) {
    row.setConstant(NAN);
    model.unconstrain_array(point, row, prints);
  } else {
    auto generator = generator_of(point);
    model.write_array(generator, point, row, output == VALUES, output == VALUES, prints);
  }
}

}  // namespace

// The latest error or rejection on this thread; and what its latest call printed.
EXPORTED const char* cpm_message() { return message.c_str(); }
EXPORTED const char* cpm_printed() { return printed.c_str(); }

// Null if the data do not fit. The seed of the transformed data is the same on every machine.
EXPORTED stan_model* cpm_new(const char* json) {
  thread_local stan::math::ChainableStack stack;
  std::ostringstream prints;
  stan_model* model = nullptr;
  try {
    std::istringstream text(json);
    stan::json::json_data data(text);
    model = new stan_model(data, 0, &prints);
  } catch (const std::exception& error) {
    message = error.what();
  }
  printed = prints.str();
  return model;
}

EXPORTED void cpm_delete(stan_model* model) { delete model; }

// A line for each: 0, the coordinates; 1, the parameters' values; 2, with the transformed
// parameters; 3, with the generated quantities too.
EXPORTED const char* cpm_names(const stan_model* model, int kind) {
  thread_local std::string lines;
  std::vector<std::string> names;
  if (kind == 0) {
    model->unconstrained_param_names(names, false, false);
  } else {
    model->constrained_param_names(names, kind > 1, kind > 2);
  }
  lines.clear();
  for (const auto& name : names) lines += name + "\n";
  return lines.c_str();
}

// Fills a row of `width` for each point. Returns -1, or the row of an error that is no rejection.
EXPORTED long cpm_evaluate(const stan_model* model, int output, const double* points, long count,
                           long size, double* rows, long width, int keeps_prints) {
  thread_local stan::math::ChainableStack stack;
  Eigen::VectorXd point(size), row(width);
  std::ostringstream prints;
  message.clear();
  for (long number = 0; number < count; ++number) {
    point = Eigen::Map<const Eigen::VectorXd>(points + number * size, size);
    try {
      evaluate(*model, output, point, row, keeps_prints ? &prints : nullptr);
    } catch (const std::domain_error& rejection) {
      message = rejection.what();
      if (output <= GRADIENT) {  // Of the values, those that were not reached are NaN.
        row.setZero();
        row[width - 1] = -INFINITY;
      }
    } catch (const std::exception& error) {
      message = error.what();
      return number;
    }
    std::memcpy(rows + number * width, row.data(), sizeof(double) * width);
  }
  printed = prints.str();
  return -1;
}
