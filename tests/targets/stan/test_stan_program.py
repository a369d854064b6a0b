"""What is read from a program's text, which needs no build."""

import pytest

from arviz_mcis.targets.stan.program import Parameter, Program

PRIOR = "target += normal_lpdf(a | 0, 1);"


def judge(model, parameters="real a;", before="", between=""):
    code = f"{before} parameters {{ {parameters} }} {between}\nmodel {{ {model} }}"
    found = Program(code).normalization()
    return " ".join(found.problems), " ".join(found.notes)


@pytest.mark.parametrize(
    "model",
    [
        "a ~ normal(0, 1);",
        "a~normal(0, 1) T[0, ];",
        "target += normal_lupdf(a | 0, 1);",
        f"{PRIOR} target += poisson_log_lupmf (3 | a);",
        f'{PRIOR} print("//"); 1 ~ normal(a, 1);',
        f"{PRIOR} /* */ 1 ~ normal(a, 1); /* */",
    ],
)
def test_dropped_constants_are_found_with_their_line(model):
    assert "`_lupmf` on line 2," in judge(model)[0]


def test_constants_that_a_function_drops_are_found():
    functions = "functions { real part_lpdf(real x) { return normal_lupdf(x | 0, 1); } }"
    assert "line 1," in judge("target += part_lpdf(a);", before=functions)[0]
    assert "line 2," in judge("target += reduce_sum(part_lupdf, y, 1, a);")[0]


@pytest.mark.parametrize(
    "model",
    [
        PRIOR,
        f"{PRIOR} // a ~ normal(0, 1);\n",
        f"{PRIOR} /* a ~ normal(0, 1);\n normal_lupdf(a | 0, 1) */",
        f'{PRIOR} print("a ~ }}");',
        "for (i in 1:2) { target += std_normal_lpdf(a[i]); }",
        "target += normal_lpdf(y | a, 1) + normal_lpdf(to_vector(a) | 0, 1);",
    ],
)
def test_a_normalised_program_passes_without_a_word(model):
    assert judge(model) == ("", "")


def test_a_parameter_without_a_prior_is_improper_unless_its_support_is_bounded():
    model = f"{PRIOR} target += normal_lpdf(y | b, c);"
    assert "`b`, `c` no prior" in judge(model, "real a, b; real<lower=0> c;")[0]
    problems, notes = judge(model, "real a; simplex[2] b; real<lower=0, upper=9> c;")
    assert not problems
    assert "`b`, `c` may need renormalising" in notes


@pytest.mark.parametrize(
    ("model", "between"),
    [
        ("target += -square(a) / 2;", ""),
        ("prior_lp(a);", ""),
        ("target += normal_lpdf(b | 0, 1);", "transformed parameters { real b = a + 1; }"),
    ],
)
def test_a_prior_that_is_not_stated_directly_gets_a_note(model, between):
    problems, notes = judge(model, between=between)
    assert not problems
    assert "gives `a` a prior directly" in notes


def test_declarations_are_read():
    program = Program(
        """transformed data { real q = 1; } parameters {
          array[n[1], 2] vector<lower=(q > 0 ? 0 : min(y)), upper=u[1]>[k] a, b;
          real<offset=m, multiplier=s> c; cholesky_factor_corr[3] d; }
        transformed parameters { real e; { real f = 1; e = f; } }
        generated quantities { real f = 2; }"""
    )
    both = frozenset({"lower", "upper"})
    assert program.parameters == [
        Parameter("a", "vector", both),
        Parameter("b", "vector", both),
        Parameter("c", "real", frozenset()),
        Parameter("d", "cholesky_factor_corr", frozenset()),
    ]
    assert [name for name in "abcdef" if program.is_generated(name)] == ["f"]
    assert not program.generates_at_random
