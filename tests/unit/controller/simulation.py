"""The real Rollout and Followers, joined by a network and machines that do their worst.

Messages are lost, repeated and reordered. Daemons die between any two steps, switches come back
empty, stages and store writes fail, and a replaced controller keeps talking. After every event
the world is checked as a packet would find it. Some nodes die or freeze for good, and changes
must go on completing without them.
"""

import math
import random
from collections import Counter
from dataclasses import replace

from pecmp.errors import PecmpError
from pecmp_controller.rollout.machine import Membership, Rollout, Timing
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.versions import Origin, Version
from pecmp_runtime.device import DeviceState
from pecmp_runtime.node.follower import Commit, Directive, Follower, Free, Stage

HOSTS, SWITCHES = ("h1", "h2"), ("s1", "s2", "s3")
FLIGHT_TIME = 1.0


class Violation(AssertionError):
    pass


def require(condition, complaint):
    if not condition:
        raise Violation(complaint)


def bare_version(number, bank=0, waves=(), cookies=None, hosts=frozenset(), in_service=frozenset()):
    """Without a plan, which neither the protocol nor the store looks at."""
    row = number, bank, "digest", True, frozenset(), waves, Origin("apply", "admin")
    return Version(*row, plan=None, tables={}, cookies=cookies, hosts=hosts, in_service=in_service)


def with_frozen(version, switches):
    """h1 hangs off s1 alone."""
    version = replace(
        version, frozen=dict.fromkeys({*version.frozen, *switches} & version.in_service, ())
    )
    vars(version)["behind_frozen"] = {"h1": {"s1"}} if "s1" in version.frozen else {}
    return version


class Node:
    def __init__(self, name, follower):
        self.name, self.follower = name, follower
        self.banks, self.active = [None, None], None
        self.session = None  # the messages in flight, in both directions, while connected
        self.work = None  # a directive's sequence number and its remaining steps
        self.filled = False  # an empty switch promises nothing until it has caught up
        self.gone = False  # for good; with a session, it is frozen
        self.synced_at = -math.inf
        self.obeyed = 0  # the highest election id since the daemon started

    @property
    def state(self):
        return DeviceState(tuple(self.banks), self.active)

    @property
    def version(self):
        return 0 if self.active is None else self.banks[self.active].version

    def perform(self, step):
        match step:
            case Stage(bank, label):
                require(bank != self.active or label == self.banks[bank], "overwrote in place")
                self.banks[bank] = label
            case Commit(bank):
                require(self.banks[bank], "committed an empty bank")
                require(self.banks[bank].version >= self.version, "went back a version")
                self.active = bank
            case Free(bank):
                require(bank != self.active, "freed the active bank")
                self.banks[bank] = None


class World:
    """The class attributes are there for controls to break."""

    rollout_class, follower_class = Rollout, Follower
    timing = Timing(patience=6.0, linger=FLIGHT_TIME, lease=3.0)

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.now, self.calm = 0.0, False
        self.nodes = {name: Node(name, self.follower_class()) for name in HOSTS + SWITCHES}
        self.stored, self.memberships, self.election = Checkpoint(), {}, 0
        self.versions, self.decided = {}, set()
        self.in_flight = {}  # (host, bank, version) -> when its last packet arrives
        self.given_up = set()  # evicted hosts, and switches that a wave went on without
        self.held = set()  # hosts that a version left behind a frozen switch
        self.echoes = []  # what replaced controllers last said
        self.seen = Counter()
        self.rollout = None
        self.restart_controller()

    def run(self, events):
        ordinary = {self.serve: 150, self.drive: 30, self.tick: 15, self.apply: 8}
        faults = (self.restart_controller, self.kill_daemon, self.cut, self.garble, self.garble)
        faults += (self.wipe, self.evict, self.echo, self.die)
        actions = {**ordinary, **{fault: self.random.choice((0, 0.5, 2)) for fault in faults}}
        self.settle()
        self.apply()
        for action in self.random.choices(list(actions), list(actions.values()), k=events):
            action()
            self.check()
        self.settle()
        for _ in range(2):  # the second needs the bank that the first leaves behind
            self.complete_a_change()
        live = self.stored.live
        gone = {node.name for node in self.nodes.values() if node.gone}
        require(self.rollout.phase is Phase.IDLE or self.rollout.waiting <= gone, "never finished")
        require(max(self.decided, default=0) == (live.number if live else 0), "forgot a decision")
        for name in live.cookies if live else ():
            if name not in gone and not (name in live.behind_frozen and "s1" in gone):
                require(self.nodes[name].state == self.stored.goal(name), "did not converge")
        return self.seen

    def complete_a_change(self):
        """Liveness: whatever is gone, a change goes live within a few leases."""
        number = len(self.versions) + 1
        for _ in range(6):
            if number not in self.versions:
                self.calm = True
                self.apply()
            self.settle(reconnect=False)
            if number in self.decided:
                self.seen["completed without some"] += any(n.gone for n in self.nodes.values())
                return
            self.now += self.timing.lease
        raise Violation("a safe change never completed")

    def settle(self, reconnect=True):
        """No more faults: everything must come to rest by itself."""
        self.calm = True
        alive = [node for node in self.nodes.values() if not node.gone]
        for node in alive if reconnect else ():
            self.disconnect(node)  # gRPC loses a message only with its session
        for _ in range(40):
            for node in alive:
                while node.session is None or node.session or node.work:
                    self.serve(node)
                    self.check()
            self.drive()
            self.now += FLIGHT_TIME
            blocked = self.rollout.blocked and self.rollout.phase is not Phase.STAGING
            if (self.rollout.phase is Phase.IDLE or blocked) and not any(n.session for n in alive):
                break
        self.calm = False

    def check(self):
        live, excused = self.stored.live, self.given_up | self.held
        for host in HOSTS:
            node = self.nodes[host]
            number = node.version
            if host in self.held and (number, node.active) == (live.number, live.bank):
                self.held.remove(host)
                excused = self.given_up | self.held
            if number and host not in excused:
                require(number in self.decided, "marked before the decision")
                self.in_flight[host, node.active, number] = self.now + FLIGHT_TIME
        for (host, bank, number), arrival in list(self.in_flight.items()):
            if arrival <= self.now or host in excused:
                del self.in_flight[host, bank, number]
                continue
            for switch in map(self.nodes.get, self.versions[number].in_service):
                label = switch.banks[bank]
                if switch.filled and not (label and label.version == number):
                    raise Violation("a packet met two versions")

    def check_wave(self, node):
        version = self.versions[node.version]
        if node.version > 1 and node.filled:
            require(node.version in self.decided or not self.stored.old, "moved too soon")
        earlier = set()
        for wave in version.waves:
            for other in map(self.nodes.get, earlier - self.given_up if node.name in wave else ()):
                moved = other.version >= node.version or not (other.filled and node.filled)
                require(moved, "moved before an earlier wave")
            earlier |= wave & version.in_service

    # The nodes

    def serve(self, node=None):
        node = node or self.any_node()
        if node.gone:
            return
        if node.session is None:
            if self.calm or self.chance(0.3):
                node.session, node.work = [], None
                self.rollout.connect(node.name, node.state, self.now)
                for name in (node.name, *self.rollout.hosts_behind(node.name)):
                    self.direct(self.nodes[name])
        elif node.work:
            self.step(node)
        elif node.session:
            message = node.session.pop(self.random.randrange(len(node.session)))
            if isinstance(message, Directive):
                node.work = message, node.follower.steps(message, node.state)
            else:
                self.rollout.report(node.name, *message, self.now)
                if message[2]:
                    self.direct(node)
                if (
                    self.rollout.in_sync(node.name)
                    and message[0] == self.rollout.view(node.name).sequence
                ):
                    node.synced_at = self.now
                for host in self.rollout.hosts_behind(node.name):
                    self.direct(self.nodes[host])
                if self.stored.live and node.state == self.rollout.goal(node.name):
                    node.filled = True

    def step(self, node):
        directive, steps = node.work
        step, error = next(steps, None), ""
        node.obeyed = directive.election_id
        if isinstance(step, Stage) and step.label != node.banks[step.bank] and self.chance(0.02):
            node.banks[step.bank], error = None, "out of memory"
        elif step:
            node.perform(step)
            if isinstance(step, Commit) and node.name in SWITCHES:
                self.check_wave(node)
            return
        node.work = None
        node.session.append((directive.sequence, node.state, error))

    # The controller

    def drive(self):
        if self.rollout.phase is Phase.STAGING and self.rollout.blocked:
            self.seen["frozen in staging"] += 1
            self.rollout.go_on_without(
                with_frozen(self.rollout.checkpoint.new, self.rollout.waiting)
            )
        if checkpoint := self.rollout.due(self.now):
            if self.chance(0.03):  # the disk is full
                self.rollout.fail(PecmpError("disk full"))
                if not checkpoint.must_be_stored:
                    self.enter(checkpoint)
            else:
                self.store(checkpoint)
                self.restart_controller() if self.chance(0.03) else self.enter(checkpoint)
        if enrolments := self.rollout.enrolments():
            self.given_up -= enrolments.keys()
            self.set_memberships(enrolments)

    def apply(self):
        in_service = frozenset(self.random.sample(SWITCHES, self.random.choice((2, 3, 3))))
        silent = self.rollout.silent(SWITCHES, self.now)
        if self.rollout.phase is not Phase.IDLE:
            self.make_room(silent)
            return
        number, live = len(self.versions) + 1, self.rollout.checkpoint.live
        cookies = {name: self.random.randrange(2) for name in self.nodes}
        order = self.random.sample(SWITCHES, 3)
        waves = (frozenset(order[:1]), frozenset(order[1:])) if live and self.chance(0.3) else ()
        bank = 1 - live.bank if live else 0
        version = bare_version(number, bank, waves, cookies, frozenset(HOSTS), in_service)
        if live and (unrehearsed := self.random.sample(HOSTS, self.random.randrange(3))):
            self.seen["unrehearsed"] += 1
            version = replace(version, unrehearsed=frozenset(unrehearsed))
        version = self.versions[number] = with_frozen(version, silent if live else ())
        checkpoint = self.rollout.begin(version)
        self.store(checkpoint)
        self.enter(checkpoint)

    def make_room(self, silent):
        """What the coordinator does for a change that waits."""
        if self.rollout.blocked and self.rollout.phase is Phase.MOVING_SWITCHES:
            for switch in silent:
                self.nodes[switch].filled = False
            self.rollout.stop_waiting_for(silent)
        elif self.rollout.blocked:
            ends = self.rollout.lease_ends()
            for host in sorted(host for host in ends if ends[host] <= self.now):
                require(
                    self.nodes[host].synced_at + self.timing.lease <= self.now,
                    "evicted within its lease",
                )
                self.seen["lease ran out"] += 1
                self.given_up.add(host)
                self.set_memberships({host: Membership.EVICTED})

    def store(self, checkpoint):
        self.stored = checkpoint
        if checkpoint.phase is Phase.MOVING_HOSTS:
            self.held.update(checkpoint.new.behind_frozen)
            for switch in checkpoint.new.frozen:
                self.nodes[switch].filled = False
        if checkpoint.live:
            self.decided.add(checkpoint.live.number)

    def enter(self, checkpoint):
        self.seen[checkpoint.phase] += 1
        moved = self.rollout.enter(checkpoint, self.now)
        for name, node in self.nodes.items():
            if name in moved:
                self.direct(node)

    def set_memberships(self, memberships):
        self.memberships.update(memberships)
        self.rollout.set_memberships(memberships, self.now)
        for host in memberships:
            self.direct(self.nodes[host])

    def direct(self, node):
        if node.session is not None and (goal := self.rollout.goal(node.name)):
            node.session.append(Directive(self.election, self.rollout.sequence, goal))

    def tick(self):
        self.now += self.random.random()

    # Faults

    def any_node(self):
        return self.nodes[self.random.choice(HOSTS + SWITCHES)]

    def chance(self, probability):
        return not self.calm and self.random.random() < probability

    def restart_controller(self):
        if self.rollout:
            self.seen["killed in", self.stored.phase] += 1
            self.echoes.append((self.election, self.rollout.checkpoint))
        self.election += 1
        if (new := self.stored.new) and new.unrehearsed:  # which the store does not keep
            self.stored = replace(self.stored, new=with_frozen(replace(new, unrehearsed=()), ()))
        self.rollout = self.rollout_class(self.stored, self.memberships, self.timing, self.now)
        self.store(self.rollout.checkpoint)
        for node in self.nodes.values():
            node.session = node.work = None

    def disconnect(self, node):
        node.session = node.work = None
        if node.name in self.rollout.nodes:
            self.rollout.disconnect(node.name, self.now)

    def cut(self):
        node = self.any_node()
        self.disconnect(node)
        return node

    def kill_daemon(self):
        node = self.cut()
        node.follower, node.obeyed = self.follower_class(), 0
        return node

    def wipe(self):
        node = self.kill_daemon()
        node.banks, node.active, node.filled = [None, None], None, False

    def die(self):
        node = self.any_node()
        if self.chance(0.3):
            node.gone = True
            if self.chance(0.5):
                self.disconnect(node)

    def garble(self):
        """Loses a message, repeats one, or has the controller say its goal again."""
        node = self.any_node()
        if not node.session:
            self.direct(node)
        elif self.chance(0.5):
            node.session.pop(self.random.randrange(len(node.session)))
        else:
            node.session.append(self.random.choice(node.session))

    def evict(self):
        if self.rollout.blocked and self.rollout.phase is Phase.AWAITING_HOSTS:
            hosts = sorted(self.rollout.waiting)
            self.seen["evicted"] += 1
            self.given_up.update(hosts)
            self.set_memberships(dict.fromkeys(hosts, Membership.EVICTED))

    def echo(self):
        """A replaced controller reaches a node that has obeyed a later one."""
        node = self.any_node()
        election, checkpoint = self.random.choice(self.echoes or [(math.inf, None)])
        if not node.gone and election < node.obeyed and (goal := checkpoint.goal(node.name)):
            self.disconnect(node)
            try:
                next(node.follower.steps(Directive(election, 10**6, goal), node.state), None)
            except PecmpError as error:
                self.seen["fenced"] += "has been replaced" in str(error)
            else:
                raise Violation("obeyed a replaced controller")
