"""Every constant that tunes how a device estimates, waits and replans, each with its reason.

Limits that guard against hostile input are not here. They stand beside the checks that use them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reviews:
    """When a device asks for a new plan, and when it takes one."""

    mean_drift: float = 0.03
    """A move of the expected latency that is worth a plan, once the last plan has paid off."""
    cut_drift: float = 0.25
    """A move of any one cut's latency that is worth a plan at once."""
    uses_factor: float = 1.5
    """`uses` only spreads the download, so it must move this far before the placement can."""
    payback: float = 20
    """A plan can cost the edge several inferences. It has paid off when those since took this much longer."""
    worth_downloading: float = 0.1
    """The gain for which more stages are fetched, so that noise in the estimates never causes a download."""
    busy_share: float = 0.1
    """The edge is busy when its queue is this share of the latency. Joining or leaving it must then gain as much."""
    chance_per_gain: float = 0.4
    """With more, a fleet overshoots before it hears the delay that its moves cause."""
    review_s: tuple[float, float] = (1.0, 3.0)
    """The range between reviews. It is random, so that devices on a busy edge move one by one and not as a herd."""
    early_reviews: tuple[int, ...] = (2, 4, 8, 16, 32, 64, 128, 256)
    """Inferences after which to review as well, while the profile's errors are being mended."""
    least_plan_age_s: float = 0.25
    """On a very fast link each upload's time is mostly noise, and a plan for every shift would slow both ends."""
    store_every_s: float = 600.0
    """Plans may change every few seconds, and storing each would wear out a memory card."""
    least_stop_chance: float = 0.002
    """A stop costs every inference a percent or two, so a cut that the plan takes less often than this gets none."""


class Choosing:
    """When a device on a real link takes another way than its usual one."""

    NOISE = 0.03  # a gain that the estimates' own errors explain
    LEAST_REGRET = 0.5  # of an input's cost, lost before even a free move. Twice the cost moves at once, 5% more in 25
    TIE_SHARE = 0.02  # of a frame's latency, which decides between ladders of much the same frame rate
    WORTH_A_STOP = 0.2  # at some rate. Each stop slows every inference that runs past it
    RATES_BPS = (1e5, 3e5, 1e6, 3e6, 1e7, 3e7, 1e8, 1e9)  # at which stops are tried
    MOST_STOPS = 3  # between the first cut and the last
    SAME_RATE = 1.05  # a ratio within which the last choice is not worked out again
    LEAST_CODED_BYTES = 16 << 10  # a smaller tensor is sent raw, unless a calibration says otherwise
    OVERDUE = 2.0  # times a call's expected time, and as long again as finishing alone takes. Then the device does that
    LEAST_PATIENCE_S = 0.15  # a busy host may stall either end for nearly as long
    BARRED_S = 1e4  # what a planner is told of a cut that must not be sent


class Background:
    """The share of a device's processor time that each job may take, and how long it may be put off for that."""

    LEARNING = (0.003, 4.0)  # choosing again by what was learnt takes about as much again
    REVIEWING = (0.006, 10.0)
    PROBING = (0.005, 10.0)  # gRPC's own threads take about as much again
    ASKING_S = 0.05  # between looks at whether a probe or a review is due. Those are 0.25 s apart at the least
    SETTLING_INFERENCES = 8  # until then nothing is put off, so that a profile's errors are soon mended
    TIMED_EVERY = 11  # inferences, of which one is timed under a throttle. A prime keeps out of step with the inputs


class Learning:
    """How estimates of times and sizes follow measurements."""

    STEP = 0.28  # of the common error: it follows a change within ten inferences, and damps a single one
    SHAPE_STEP = 0.1  # of one quantity's own error, which is mostly noise
    PULL = 3.0  # a quantity of average size passes 3/4 of its change on to the rest
    SETTLED = 8  # observations before which a quantity's changes mend its profile, and say little of the machine
    HICCUP = 1.5  # a ratio that is a stall rather than a drift
    HICCUP_MEMORY = 4  # observations within which a second stall shows a pattern, as under a CPU quota
    MEAN_STEP = 0.04  # of a size, which varies with the input and not with the machine
    CALIBRATED_WEIGHT = 8  # inputs, for which a calibration's mean size counts
    BOOKKEEPING_S = 1e-4  # a first guess, which the first inference replaces
    THROTTLED_BOOKKEEPING_S = 1.5e-3  # of processor time, as measured on an x86 server: stalls leave its code cold
    SHARE_STEP = 0.01  # of how often the edge asks for more: each inference is one toss of a coin
    BATCH_S = 0.02  # quicker inferences are learnt from in batches, or learning would be a large share of them


class Rates:
    """How a real link's rate is estimated from transfers."""

    FIRST_GUESS_BPS = 10e6  # it only sizes the first probe
    LOWEST_BPS = 1e3  # an outage must not make a time infinite
    SMALL_BYTES = 8 << 10  # below this, one late packet outweighs the rate
    LEAST_PROBE_BYTES = 16 << 10  # safely above that
    GLANCE_BYTES = 5000  # on a link that is slow enough for a glance, it takes longer than a few stalls
    LARGE_BYTES = 128 << 10  # beyond common bursts, and half a second at 2 Mbit/s
    TIMABLE_S = 0.02  # longer than the stalls of a busy host
    LONG_S = 0.25  # a transfer that takes this long has drained any burst
    PROBE_S = 0.05  # a routine probe is timable, and holds an inference up no longer
    PROBE_SHARE = 0.1  # of the link's time
    LEAST_PROBE_GAP_S = 0.25  # on a fast link the processors bear a probe's cost, and inferences wait for it
    MOST_PROBES = 4  # in a row: enough to settle a surprise
    STALE_S = 10.0  # an idle device's estimate is probed this often
    STALE_INFERENCES = 2  # or after this many whose uploads were too small to tell
    SURPRISE = 1.5  # a ratio of rates that noise does not explain
    STEP = 3.0  # a ratio after which earlier estimates no longer apply
    REMEMBERED = 16  # estimates from which a plan takes its distribution
    LEAST_DOWNLOAD_BYTES = 64 << 10  # less measures the round trip rather than the downlink
    DOWNLINK_PROBE_BYTES = (64 << 10, 256 << 10, 512 << 10)  # grown until one takes long
    OPENING_BYTES = (32 << 10, 64 << 10, 128 << 10)  # slow start doubles its window, until a large probe fits in it
    OPEN_ROUND_TRIPS = 4  # such an upload that lasts this many was limited by the link, and not by the window
    FIRST_PINGS = 3  # the first pays for the connection, and the least of the rest is the round trip
    PACKET_BYTES = 1500  # the first of a transfer may pass any shaper at once
    LEAST_TIMED_BYTES = 512  # a smaller upload is mostly headers
    SMALL_IN_A_ROW = 4  # uploads, of which at least one will have met no stall and no late packet
    BLIND_S = 60.0  # without news for this long, a probe goes even if an inference may meet it
    RECOVERY_S = 20.0  # after a fall the link may soon be back, so an idle one is watched closely for this long
    REPLY_SHARE = 0.1  # replies up to this share of an upload hardly change its apparent rate


class Calls:
    """How long a device waits for its edge."""

    CONNECT_S = 3.0  # a person is waiting to hear what is wrong
    FIRST_DEADLINE_S = 5.0  # beyond the expected time; a half-open connection shows no sooner
    DEADLINE_FACTOR = 4  # times the expected time, which a fade can multiply
    DESCRIBE_S = 300.0  # the edge may first have to convert or compress the model for this device
    BACKOFF_S = (0.05, 2.0)  # a cut connection is back at once, and a restarted edge within seconds
    JAMMED_S = 0.15  # beyond two round trips: an empty call that takes longer is stuck behind an upload
    RESOLVE_S = 0.5  # between look-ups of a lost edge's name
    POLL_S = 5.0  # an idle device hears of an update this soon, and costs the edge next to nothing
    PIECE_S = 0.02  # a cancelled upload wastes a piece or two
    PIECE_BYTES = (4 << 10, 1 << 20)  # smaller ones are mostly headers, and larger ones gain nothing
    PIECES_IN_FLIGHT = 2  # one is acknowledged while the next keeps the link busy
    STREAM_FAILURES = 2  # in a row. One may be a connection that broke just then
    PLAIN_S = 10.0  # then a stream is tried again, which costs one upload if the path still refuses
    WHOLE_INFERENCES = 100  # after a replica lacked a layer, the next would too; try again after this many
    IN_FLIGHT = 4  # one each for the device, the link and the edge, and one on its way back


class Reserves:
    """How long before a deadline the device begins an answer of its own."""

    MARGIN = 1.5  # times its usual time, since the caches are cold and the call is still being served
    SLACK_S = 0.01  # for the threads to wake. Under a quota a period is added, for which the device may be stalled


class Downloads:
    """How stages are fetched."""

    SHORT_S = 3.0  # a device waits for a download of this length, and otherwise starts with what it has
    INTERIM_S = 0.2  # a longer one is worth a plan for the stages that are already here
    CHUNK_S = 0.25  # short chunks keep the deadline meaningful on a slow link, and little is lost when one fails
    FORCED_CUTS = 4  # whose stages stay loaded. Each holds its own copy of the weights
    LEAST_CHUNK_BYTES = 16 << 10  # smaller ones would spend their time on round trips


class Audits:
    """How a device checks its lossy answers, and what it does when they stray."""

    SHARE = 0.02  # an audit is some twenty payloads, so more would use the link more than the answers do
    TIME_SHARE = 2.5  # times the audit share is the share of the time for which audits may hold a camera up
    SURGE = (5, 100)  # at a sign of drift, five times the share for 100 audits: enough to find the new thresholds
    DRIFTED_SHARE = 0.15  # by which the edge asks for more beyond the calibration's. Chance alone gives 0.03
    AIM = 0.75  # of the allowance. Caution moves until the mean audited loss is this, whatever the inputs do
    GAIN = 0.01  # of caution, for each allowance by which an audit's loss exceeds the aim
    LEAST_ALLOWANCE = 0.02  # under a tighter budget, one disagreement must not count for more than it does here
    ALERT = 0.6  # more caution than one disagreement gives at a budget of 98%
    MOST_CAUTION = 3.0  # thresholds are then four times the calibration's, and lossy codecs are given up beyond it
    PIECE_S = 0.002  # an answer's upload waits for one piece of an audit at most
    GAP_S = (0.02, 0.2)  # a pause in the uploads that is worth a larger piece, and the most of one that is counted on
    LEAST_PIECE_BYTES = 512  # smaller ones would be mostly headers
    DEADLINE_S = 600.0  # it may wait behind every answer
    SPREAD = 0.5  # of the inferences between two audits, over which one's upload is spread on a busy link
    MOST_WAITING = 16  # they fall due at random, so a few may wait. More would be a backlog, which holds its inputs
    WEIGHT_STEP = 0.05  # of the usual number of boxes in an audit, against which each is weighed
    MOST_EMPTY = 50  # audits in a row without a box, after which the user is told that they check nothing


class Watching:
    """When a device doubts an exit or a draft, and when it trusts one again."""

    STEP = 0.01  # of the shares that are passed on or strange, so that they follow a change within about 100 inputs
    DEVIATIONS = 4.5  # of such a mean. Fewer would raise false alarms, since the calibration's share has an error too
    LEAST_VARIANCE = 0.02  # of one input's outcome, so that a share of 0 is not upset by two odd inputs
    LOSSES = (0.5, 1.75)  # of the allowance: what a sound rung loses, and a failing one. Their test ties at about 1
    EVIDENCE = 2.3  # a likelihood ratio of 10. At a budget of 98% that takes 90 inputs with no error, or 2 to 3 errors
    REST_INPUTS = (500, 8000)  # for so long, and twice as long each time
    RELAXING = 0.0005  # for each input on which a rung is not tried, so that one given up at night is tried by day


class Streams:
    """How frames are read, and how a stream is planned."""

    USUAL_FRAME_RATE = 25.0  # for a source that states none
    STALL_S = 5.0  # longer than the gap between the frames of the slowest usual camera
    PLAYLIST_STALL_S = 30.0  # three of the longest usual segments
    CAMERA_START_S = 10.0  # a USB camera takes a few seconds over its first frame
    SNAPSHOT_S = 0.2  # between requests for a single picture. A camera's web server is small
    LEAP_S = 10.0  # a longer step between two stamps is a new clock, as FFmpeg's own command has it
    MOST_REORDERED = 16  # frames that a decoder may hold back, by H.264's and H.265's limits
    BACKOFF_S = (0.25, 4.0)  # a camera takes seconds to start again
    WAITED_S = 0.005  # reading a packet that is already here takes far less
    MOST_LAG_S = 0.5  # beyond this, decoding has fallen behind rather than hiccuped
    DAMAGE_REPORTS = 20  # a bad link would otherwise fill the log
    LEAST_MIX_GAIN = 0.05  # a mix makes the frames' ages uneven, which must be worth something
    PATIENCE = 3.0  # an upload that takes this many times its plan has met an outage, and the device goes on alone


class Sequences:
    """When a stream reuses an answer, and how it chooses among the ways that need a frame's neighbours."""

    MOST_REUSED = (30, 1.0)  # frames, and seconds. Whatever the check of stillness misses is seen by then
    MOST_CHAINED = (1000, 8 << 20)  # packets and bytes since a key frame that are kept, so as to begin again there
    REVIEW_S = 0.5  # a link's rate is not known any sooner
    NOISE = 0.15  # a gain that the wandering of sizes and times explains
    PAYBACK_S = 5.0  # over which a move's key frame is spread, to compare two moves
    LIVE_MOVE_S = 0.25  # the longest that a move may hold up a live source, unless its way no longer keeps up
    FULL_LINK = 0.95  # beyond this share of it, a live source's packets would pile up
    LATENESS = 5.0  # each second by which a live way fails to keep up counts as this many of age
    FRAME_BYTES = 100  # the headers of a message, down to IP
    MEAN_FRAMES = 512  # over which sizes and the share of still frames are averaged: more than a car takes to pass
    TIMED_FRAMES = 9  # whose median is a piece of work's time. Catching up from a key frame is no part of that
    SPARE_PLACES = 3  # times `in_flight`, for frames that need no work, or keep the edge busy while the device runs one
    SHARING_LEAD = 1.5  # times a frame's run on the device: it may be slow, and the next frame must be coded in time
    LEAST_SHARED = 0.05  # of the time. For a smaller gain, running frames on the device is not worth its energy
    FAILURES = 3  # of a long call in a row, after which its way rests. A restart with new weights causes two
    REST_S = (10.0, 300.0)  # for so long, and twice as long each time
    LEAST_PATIENCE_S = 1.0  # before a device that can finish alone gives up a long call, which costs a key frame
    DECODE_S = 0.005  # a first guess at the edge's time for a packet, which only lengthens that patience
    CAUTION_STEP = 0.2  # a few frames' worth of lost boxes. Each makes the coding finer, and the threshold lower
    FINER = (3, 0.6)  # by this much CRF, which is 1.4 times the bytes, and by this factor
    FINEST_CRF = 8  # beyond it, halving the colour's resolution is the larger loss


class Profiling:
    """How a device times itself at its first start."""

    REPEATS = 5  # enough to drop one interruption; running estimates mend the rest
    HELD_BYTES = 32 << 20  # of made-up weights at a time: as much as a cache holds, and little for a board's memory
    EXAMPLES = 5  # of the user's inputs, on which preprocessing is timed at each start
    SIZED_EXAMPLES = 100  # whose headers give the mean file. Five photographs would miss it by a quarter
    TYPICAL_CUT_BYTES = 128 << 10  # coding this much is quick, and yet mostly a cost for each byte
    TABLE_BYTES = 400  # a dozen boxes: a first guess, which the first inference replaces
    PROBE_BYTES = (16 << 10, 64 << 10, 256 << 10)  # grown until a byte's cost shows
    SLOW_PROBE_S = 0.02  # by then it shows


class Slowdown:
    """How a slower processor is emulated."""

    WARM_RUNS = 4  # code that has just slept takes twice as long, and is warm again by its third run
    LONG_WORK_S = 0.05  # in longer work the cold start is lost
