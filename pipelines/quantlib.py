"""Prices from QuantLib, as truths for the tests and as a peer in the benchmark."""

from typing import NamedTuple

import QuantLib as ql

TODAY, YEAR = ql.Date(1, 1, 2025), ql.Actual365Fixed()


class Market(NamedTuple):
    rate: float
    dividend: float
    volatility: float
    days: int


def curve(rate: float) -> ql.YieldTermStructureHandle:
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, YEAR))


def process(market: Market, spot: float) -> ql.BlackScholesMertonProcess:
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), market.volatility, YEAR))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, curve(market.dividend), curve(market.rate), volatility)


def payoff(strike: float, sign: int) -> ql.PlainVanillaPayoff:
    return ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, strike)


def price(option: ql.Instrument, engine: ql.PricingEngine) -> float:
    option.setPricingEngine(engine)
    return option.NPV()


def vanilla(days: int, strike: float, sign: int, early: bool = False) -> ql.VanillaOption:
    exercise = ql.AmericanExercise(TODAY, TODAY + days) if early else ql.EuropeanExercise(TODAY + days)
    return ql.VanillaOption(payoff(strike, sign), exercise)


def american(market: Market, spot: float, strike: float, sign: int) -> float:
    """By Andersen, Lake and Offengenden's method. Where negative rates give two boundaries, by fine differences."""
    option, paths = vanilla(market.days, strike, sign, early=True), process(market, spot)
    earned, forgone = (market.rate, market.dividend)[::-sign]
    if forgone < earned < 0:
        coarse, fine = (price(option, ql.FdBlackScholesVanillaEngine(paths, steps, 1500)) for steps in (400, 800))
        return 2 * fine - coarse
    return price(option, ql.QdFpAmericanEngine(paths, ql.QdFpAmericanEngine.highPrecisionScheme()))


def barrier(market: Market, spot: float, strike: float, sign: int, kind: int, level: float, rebate: float) -> float:
    option = ql.BarrierOption(kind, level, rebate, payoff(strike, sign), ql.EuropeanExercise(TODAY + market.days))
    return price(option, ql.AnalyticBarrierEngine(process(market, spot)))


def elastic(spot: float, scale: float, power: float, rate: float, days: int, strike: float, sign: int) -> float:
    """An option on a forward with the volatility scale·x^power, which is absorbed at 0."""
    return price(vanilla(days, strike, sign), ql.AnalyticCEVEngine(spot, scale, power, curve(rate)))


def heston_model(spot: float, variance: float, rate: float, *parameters: float) -> ql.HestonModel:
    """`parameters` are κ, θ, the volatility of the variance, and the correlation."""
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonModel(ql.HestonProcess(curve(rate), curve(0), quote, variance, *parameters))
