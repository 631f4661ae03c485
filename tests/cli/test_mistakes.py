import shlex

import pytest


def assert_refused(done, remedy):
    assert (done.status, done.out) == (2, "")
    [message] = done.err.splitlines()
    assert message.startswith("error: ")
    assert remedy in message


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("", "{demo,fit,summary,predict,"),
        ("estimate", "jaxmnp --help"),
        ("demo --draws 5", "jaxmnp demo --help"),
        ("fit x.csv --choice c", "--formula"),
        ("fit x.csv --choice c --formula x", "--alternatives A,B,C"),
        ("fit x.csv --choice c --formula x --alternative a", "also need --case"),
        ("fit absent.csv --choice c --formula x --alternatives a,b", "no file absent.csv"),
        ("fit . --choice c --formula x --alternatives a,b", "Cannot read"),
    ],
)
def test_commands(run, line, remedy):
    assert_refused(run(*line.split()), remedy)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--max-iter 5", "unrecognized arguments: --max-iter"),
        ("--formula cost + w", "Quote a value"),
        ("--formula cots", "Did you mean 'cost'?"),
        ("--formula 'choice ~ cost'", "~"),
        ("--case person", "give it as --panel"),
        ("--weight ww", "--weight"),
        ("--base boat", "'boat'"),
        ("--alternatives bus,car", "add it to --alternatives"),
        ("--alternatives ''", "--alternatives lists 0"),
        ("--varying 'x=x.{}'", "Drop --varying"),
        ("--draws many", "--draws"),
        ("--draws 0", "--draws must be a whole number"),
        ("--seed -1", "--seed must be a whole number"),
        ("--points grid", "sobol"),
        ("--covariance full --covariance-matrix 1", "not allowed with"),
        ("--covariance-matrix a,b", "semicolons between rows"),
        ("--covariance-matrix '1,0;0'", "Give --covariance-matrix a square matrix"),
        ("--covariance-matrix 1", "there are 3 alternatives"),
        ("--start 5", "such as cost=-0.5"),
        ("--fixed cost=nan", "finite number"),
        ("--fixed cost=1 --fixed cost=2", "Give it once"),
        ("--fixed cots=1", "--fixed names 'cots'"),
        ("--standard-errors cluster", "with --cluster, or read the data with --panel."),
        ("--standard-errors bhhh --cluster w", "--cluster conflicts with --standard-errors bhhh"),
    ],
)
def test_long_files(run, long, flags, remedy):
    assert_refused(run(*long, *shlex.split(flags)), remedy)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--alternatives bus car", "commas between labels"),
        ("--varying x", "'cost=cost.{}'"),
        ("--varying x=w", "{} stands for the alternative"),
        ("--varying x=bus:w,bus:0", "each alternative once"),
        ("--varying x=bus:w", "--varying 'x' leaves out 'car'"),
        ("--varying 'x=price.{}'", "'price.bus'"),
        ("--varying 'cost=av.{}'", "Give it once"),
        ("--available av", "add --alternative"),
        ("--available cars:av.car", "Did you mean 'car'?"),
    ],
)
def test_wide_files(run, wide, flags, remedy):
    assert_refused(run(*wide, *shlex.split(flags)), remedy)
