"""Every tuning number of the controller. docs/control.md says what each rule earns.

Times are in lags and sizes are shares of a rating, so that one set of numbers serves every feeder. A pair of
numbers is for P and for Q, unless it is a range. A "look" happens once a lag.
"""

# Bad data
LONGEST_GAP_S = 1e6  # A longer gap between snapshots counts as this, so that the clock keeps its precision.
PLAUSIBLE_PU = (0.7, 1.3)  # A voltage outside this range is misread.
PLAUSIBLE_BEYOND_BAND_PU = 0.1  # The range grows to reach this far beyond a wide band.
PLAUSIBLE_RATINGS = 2.0  # An output of more than this many times the rating is misread.
STALE_AFTER_INTERVALS = 2.5  # A device with its own pace may miss one report, and be late with the next.
ASLEEP_BELOW_SHARE = 0.01  # An inverter that produces more than this is not asleep.
SPIKE_PU = 0.015  # A voltage that jumps further in one step may be a spike.
SPIKING_SHARE = 0.1  # If more of the devices than this jump at once, the feeder has really changed.
NOISY_SHARE = 0.3  # Noise turns a voltage round in two samples out of three, and a transient hardly ever.
NOISE_MEMORY = 0.05  # The weight of the newest sample in that share.
FROZEN_AFTER_PAUSES = 15.0  # By chance, a pause is hardly ever this many times the usual one.
NEIGHBOUR_MOVED_PU = 0.01  # A voltage cannot stand still while its neighbour moves this far.
Q_BREAK_RANGE_S = (300.0, 86_400.0)  # The first and the longest break of a misread Q.

# Following a setpoint. Limits come in steps of up to 1 %, and meters err by about as much.
SHORT_OF_SUN_SHARE = 0.02  # A P this far below its recent limits is following the sun.
FOLLOWS_WITHIN_SHARE = 0.03  # An output this near its recent setpoints is following them.
UNRESPONSIVE_AFTER_LAGS = 3.0  # After ignoring its setpoint for this long, an actuator is not counted on.
LIMITED_Q_PER_P = 0.48  # Some makes give no Q beyond a power factor, which may be as high as 0.9.
OPTIMISM_PER_LAG = 0.005  # How fast hidden available power is taken to rise when all are curtailed.

# Prediction
CORRECTION_PER_LAG = 1.25  # The loop gain: the share of an unexplained error that is acted on in a lag.
LARGEST_CORRECTION = 0.7  # The most of it that one step acts on.
LAG_IN_INTERVALS = 2.0  # With a device that reports at its own pace, a lag is at least this many reports.
BRIDGED_LAGS = 2.0  # For how long the model stands in for a missing reading.
USABLE_ROOM_SHARE = 2 / 3  # A cut that acts half again as strongly as modelled still ends in the band.
LARGEST_CUT_SHARE = 0.5  # Of the band's width. A cut that acts three times as strongly still ends in it.
NOISE_IN_MARGINS = 4.0  # Noise is taken to reach this many steady margins.
MOST_BEYOND_READING_PU = 0.01  # How much worse than its reading, noise aside, an estimate may be.

# Steps of load
STEP_IN_NOISES = 4.5  # A reading that rises by this many of its usual moves has stepped.
STEP_LAGS = 2.0  # For this long afterwards, a voltage in its margin is put down to the step.
STEPS_OUTSIDE_SHARE = (
    0.01  # The margin grows if steps keep the filtered voltage outside for longer than this.
)

# The margin. Its "use" is the share of the steady part into which a voltage has advanced.
FIRST_MARGIN_PU = 0.001  # The steady part at a start.
SMALLEST_MARGIN_PU = 0.0001  # The least that it shrinks to.
LARGEST_MARGIN_SHARE = 0.1  # The steady and the cloud part each stop at this share of the band's width.
GROWS_FROM_USE = 0.55  # Beyond this use the steady part grows, and below it it shrinks.
GROWTH_PER_LAG = 0.8  # Its fastest growth.
SHRINKAGE_PER_LAG = 0.004  # Its usual shrinkage.
IDLE_BELOW_USE = 0.25  # If its use has lately stayed below this, it is far too large.
IDLE_SHRINKAGE_PER_LAG = 0.03  # It then shrinks at this rate.
USE_FADING_PER_LAG = 0.02  # How fast a past use is forgotten.
MOST_CREDIT = 0.7  # One event can grow it by about this share.
CREDIT_PER_LAG = 0.05  # After that, it grows at this rate at most.
BOOSTS_FROM_USE = 0.3  # Any use beyond this is added to the margin at once, as the boost.
BOOST_FADING_PER_LAG = 0.3  # How fast the boost fades.
FREE_PER_LAG = 0.2  # How fast the margin doubles while Q alone holds the band.
SUN_LAGS = 0.85  # The cloud part covers what the sun can do in this time.
SUN_FADING_PER_LAG = 0.012  # How fast a cloud's edge is forgotten.
CLEAR_SKY_FADING_PER_LAG = 0.003  # How fast the power of the clear sky is forgotten.

# Limits at a meter, and orders
LIMIT_MARGIN_SHARE = 0.002  # How far inside a limit to aim, as a share of the limit.
LIMIT_MARGIN_PU = 0.0001  # It is at least a thousandth of the fleet, which serves a limit of zero.
ORDER_MARGIN_SHARE = 0.02  # An order may be met up to 4 % below, so this aims at the middle.
LIMIT_BOOST_SHARE = 0.015  # After a look has found a limit broken, the margin is this much wider.
LIMIT_BOOST_PU = 0.0003  # That is at least 0.3 % of the fleet.
LIMIT_OVERCUT_PU = 0.003  # A limit's present excess is added to its margin too, up to 3 % of the fleet.
LIMIT_URGENCY = 2.0  # A limit's error is acted on this many times as fast as a voltage's.
POLYGON_SIDES = 48  # The circle of a current limit is drawn with these, which gives up 0.2 % at most.
COMMON_MOVE_SHARE = 0.8  # A meter is judged only by moves in which this much of the P goes the same way.
FOLLOWS_RATIO = 0.5  # Its move votes if it has at least this share of the predicted size.
LARGEST_REVERSED_RATIO = 4.0  # No larger move votes against it. One phase may carry three times the guess.
DECIDING_VOTES = 3.0  # A lead of this many decides.
VOTE_FADING = 0.5  # A move that it follows neither way takes back this much of a vote against it.

# A sliding mean
MEAN_BLOCKS = 60  # The window is kept as this many blocks.
SURPRISES = 1.0  # The reserve covers this many blocks as bad as the worst recent one.
SURPRISE_FADING_PER_BLOCK = 0.005  # How fast that block is forgotten.
REPAY_LAGS = 3.0  # No excess is made up for in less time than this.
MEAN_CREDIT_PU = 0.001  # The furthest that a reading is aimed outside the band while the mean has room.
MEAN_DEBT_PU = 0.01  # The furthest that it is aimed inside, to make up for an excess.

# A bound that stays broken
BAND_BROKEN_LAGS, LIMIT_BROKEN_LAGS = 20.0, 3.0  # The alarm comes after this long.
MENDING_SHARE = 0.3  # Time inside the bound counts back at this rate.

# The first guess of the model
FLEET_RISE_PU = 0.1  # How far the whole fleet at its rating raises every voltage.
BELIEVED_RISE_PU = (0.05, 0.5)  # A model that says less or more is not believed until a move confirms it.
OWN_RISE_RATIO = 3.0  # An inverter moves its own voltage this many times as far as it moves the others.
ONE_PHASE_OWN_RISE_RATIO = 5.0  # The same on one phase, where the neutral adds to the rise.
MOVE_RISK_PU_PER_LAG = 0.0015  # A one-phase inverter moves only so fast that its uncertain effect is this.

# Learning the size of the model's answer
KEPT_PER_LOOK = 0.9  # How much of the earlier evidence counts at each look.
EXPLAINED_SHARE = 0.8  # A fit must explain this much, because a loop that only answers noise reaches 0.7.
WEIGHTIEST_MOVE_PU = 0.01  # A larger move counts no more than this one.
TELLING_PU = 0.003  # Smaller moves say too little about the model.
FAR_OUTSIDE_PU = 0.01  # A voltage this far outside calls for a step that a wrong row would make dangerous.
TOO_SMALL_RATIO = 1.5  # Its row is raised if it stands this many times higher than the model explains.
GAIN_RANGE = (0.1, 10.0)  # How far a row of the model may be rescaled.

# Learning each entry of the model. A "surprise" is a squared error divided by the one that was expected.
PATTERNS = 50  # The first so many patterns of the voltages' moves widen the uncertainty.
PATTERN_WEIGHT = 2.0  # How much they widen it in all, if the voltages move quite unlike each other.
PATTERN_IN_NOISES = 2.0  # A smaller move shows no pattern.
RADIUS_IN_DEVIATIONS = 0.3  # Theorem 1 is given this many standard deviations of the model as its radius.
SMOOTHING_LAGS = 0.33  # The time constant of the filter on readings and outputs.
PRIOR_SPREAD = (0.6, 1.5)  # An entry may be off by this many mean entries, at least and at most.
SMALL_FLEET = 25  # Up to this many three-phase inverters, the least applies.
P_Q_CORRELATION = 0.8  # How far an inverter's errors in P and in Q go together.
ONE_PHASE_P_Q_CORRELATION = 0.3  # The same on one phase, whose Q raises one other phase and lowers the third.
LEAST_X_TO_R = 0.1  # Even on thin cables, an inverter's Q moves its voltage by this share of what P does.
FLEET_CORRELATION = 0.2  # How far the errors of all inverters go together.
RECIPROCITY_PER_LOOK = 0.1  # How far mirrored entries are pulled towards each other in each update.
KEPT_AFTER_A_CHANGE = 0.5  # After a change, this share of the model is kept, and the rest is guessed afresh.
LEAST_FLOW_SHARE = 0.2  # At least this much of each inverter's power is taken to pass each meter.
LEAST_FLOW_DOUBT = 0.3  # A flow's row is always corrected as if it had this share of the first variance.
FIRST_NOISE_PU = 0.0005  # The noise of a move, at a start.
NOISE_PER_LOOK = 0.03  # How fast that figure follows the errors.
LARGEST_SURPRISE = 4.0  # No look counts for more than this in it.
ANSWERED_NOISES = 0.5  # A look is skipped if a voltage that is fed back opposes its prediction by this much.
ANSWERED_NOISES_IN_A_PROBE = 4.0  # The same for a look with a probe, whose moves are mostly no answer.
STAYS_OUTSIDE_LAGS = 2.0  # No look is skipped for that once a voltage has been outside for this long.
ERROR_SHARE = 0.05  # This share of a predicted move counts as noise too.
INFORMATIVE_NOISES = 1.5  # A move that is smaller than this many noises teaches nothing.
USUAL_SURPRISE = 2.0  # Beyond this, a look counts for less.
FORGETTING_PER_LOOK = 1e-5  # How fast the first uncertainty returns, in looks that teach something.
CHANGED_SHARE = 0.3  # A switching event is taken to change the feeder's answers by about this share.
NOISE_KNOWN_AFTER_LOOKS = 40  # No evidence of a change is gathered before.
SUSPICION_FADING = 0.05  # This much evidence is forgotten in each look.
CHECKED_SUSPICION = 2.5  # With this much evidence of a change, probes check the model.
JUMP_RATIO = 3.0  # An error this many times the expected one, and the largest recent one, is a jump.
JUMP_FADING_PER_LOOK = 0.0005  # How fast that largest error is forgotten.
JUMP_SUSPICION = 5.0  # The evidence that a jump gives.
CHANGED_SUSPICION = 8.0  # With this much, the feeder has changed.
CHANGED_ALARM_LOOKS = 100  # For how long the alarm says so.

# Probes
PROBE_SHARE = (0.04, 0.5)  # The largest move, as a share of the rating.
PROBE_WITHIN_PU = 0.04  # They are made only while some bound is this near.
PROBE_P_WITHIN_PU = 0.02  # Those of P cost energy, so they wait until a voltage is this near.
RISK_SHARE = 0.5  # The uncertain effect of a probe, or of a careful move, may take this share of the room.
CHECK_IN_NOISES = 4.0  # A check needs more than the noise, so it may risk this many times that.
PROBE_ROOM_PU = 0.004  # While a fleet of one-phase inverters is probed, the margin is this much wider.
PROBE_COST_SHARE = 0.002  # They may cost this share of the production, on average.
PROBE_CURTAILED_SHARE = 0.4  # On a one-phase fleet, this share of what is curtailed anyway is added.
PROBE_ABOVE_DOUBT = 0.1  # An actuator is left alone once only this share of its uncertainty is left.
SURE_SIGN_DEVIATIONS = 2.0  # Only so much of an effect as exceeds this is sure. A smaller one may be probed.
PROBE_OUTSIDE_PU = 0.001  # The uncertain effect of such a probe.
PARTIAL_FLOW_SHARE = 0.75  # A meter that passes less of the fleet's power has some inverters beside it.
PROBE_LOOKS = 300  # The most looks that are spent on them, after a start from nothing or a change.

# An inverter that gives only a share of its limit
LEAST_LIMIT_SHARE = 0.4  # A smaller share is not believed.
TELLING_LIMIT_SHARE = 0.1  # A limit below this share of the rating does not tell it.
TRIAL_SHARE = 0.05  # By this much a trial moves the output.
NOTABLE_LIMIT_SHARE = 0.95  # A larger one may be a coarse setpoint or a meter's error, and is not reported.

# Doubtful voltages
IMMOVABLE_SHARE = 0.005  # A voltage is out of reach if the fleet moves it by less than this share of another.
UNMOVED_PU = 0.005  # One that should have moved this far, and has not, is doubted.
UNMOVED_IN_MARGIN_PU = 0.02  # The same for one that is alive and inside the band.
UNMOVED_RATIO = 0.1  # It has not moved if it has made less than this share of the way.
UNMOVED_LAGS = 1.0  # It is left out if a sample taken this much later says the same.
BIAS_PU = 0.015  # A voltage is suspect if it stands this far above its neighbours, beyond what flows explain.
BIAS_LOOKS = 10  # It must do so for this many looks.
NEAR_RATIO = 2.0  # Its neighbours are at most this many times as far away as the nearest.
LOAD_SHARE = 0.5  # The load beside an inverter is taken to reach this share of its rating.

# Oscillation
SWING_PU = 0.001  # The smallest move that counts as a swing.
SWING_IN_NOISES = 5.0  # It is also this many times the mean move that the model does not explain.
SWING_AMID_PROBES_PU = 0.004  # The same while probes, which go back and forth on purpose, may be made.
RINGING_SWINGS = 3.2  # The loop rings when the fading count of swings passes this, which takes four.
KEPT_SWINGS_PER_LOOK = 0.98  # How that count fades.
KEPT_SWINGS_IN_DOUBT = 0.7  # How it fades while something else than the controller moves the voltage.
BINDS_FOR_LOOKS = 20  # A voltage counts as fed back for this long after it was at its bound.
LATE_ANSWER_LAGS = 20.0  # For this long after a limit was needed, a rise is not put down to the sun.
SLOWING = 3.0  # Each time the loop rings, it is slowed by this factor.
SLOWEST = 27.0  # The most that it is slowed in all.
RECOVERY_PER_LOOK = 0.01  # How fast the speed is given back.
MOST_PATIENCE = 256.0  # Each relapse halves that rate, down to one part in this many.
ALARM_LOOKS = 10  # For how long the alarm stands.

# The band objective. A cost is that of the last kW or kvar at the full rating, where a curtailed kW costs 1.
LINEAR_COST = (1.0, 0.001)  # What every kW or kvar costs.
REGULARIZER_COST = (0.2, 0.02)  # What ridge or lasso adds, unless the site file says.
RETURN_PER_LAG = (0.15, 0.3)  # The share of the rating that is given back when the constraints allow.
HEADROOM_SHARE = 0.1  # How far above the output a limit may stand.
SMOOTHING_PER_LAG = 0.2  # How fast the usual pull and multipliers follow the present ones.
CURTAILING_PULL = 0.5  # With a pull above this share of its cost on any P, the band is about to cost energy.
SOFTNESS_PU = 1e-5  # The excess that is left when a bound's best actuator is just worth a curtailed kW.
FIRMER_PER_PRIORITY = 1000.0  # Each step of priority divides that excess by this.
WEAKEST_ROW_SHARE = 1e-3  # No bound is firmer than if its best actuator had this share of the strongest.
GIVES_UP_PU = 2e-3  # The margin stops growing when the QP leaves more than this, since nothing helps.
UNREACHABLE_AFTER_LAGS = 5.0  # For how long a bound is out of reach before the alarm, which stands as long.

# The reference objective
REFERENCE_VOLTAGE_WEIGHT = 100.0  # The paper's λ, unless the site file says.
REFERENCE_WORTH_PU = (0.1, 0.01)  # Using the whole fleet costs as much as this error at every voltage.
REFERENCE_RIDGE, REFERENCE_LASSO = 0.5, 0.2  # The regulariser, as a share of that cost.

# An uncertainty radius
SMALLEST_INPUT_SHARE = 0.01  # Theorem 1 divides by ‖u‖, which counts as at least this share of the ratings.
LEAST_TRUST = 0.25  # However uncertain the model is, the constraints keep this share of their pull.

# Releasing
RELEASE_AFTER_LAGS = 6.0  # An unneeded actuator waits this long, since releasing and retaking cost writes.
BINDS_WITHIN_SHARE = 0.05  # An output this near its limit may be held by it, as it trails a rising one.

# The solver
QP_TOLERANCE_PU = 1e-5  # It stops when no row is further than this from its optimum.
QP_ITERATIONS, QP_ROWS, QP_SINGLE_DROPS = 10, 160, 12  # These bound its work when hundreds of rows bind.

# The stability analysis
TYPICAL_USE_SHARE, TYPICAL_ERROR_PU = 0.1, 0.02  # The operating point for which a regulariser is shown.
RANDOM_MODELS = 6  # How many randomly wrong feeders are tried.
