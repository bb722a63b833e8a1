/*
 * The commit protocol for one object and two coordinators. Each makes one write, or decides an empty step,
 * with up to BALLOTS ballots, and settles what it finds of the other's. N, R and W come from the runner.
 *
 * A request and its answer are one atomic step. Either may be lost, peers are asked in any order, and a
 * coordinator may stop at any point, which is its death. All that a peer holds is durable, so its crash
 * is a run of lost messages.
 *
 * A record is named by its write: 1 or 2, with 0 for the unused one. A symbol is the set of deltas in it.
 * Each delta is a codeword, so if every peer has just the deltas that a record implies, any R decode it.
 */
#define BIT(i) (1 << (i))
#define COUNT(set) (((set) & 1) + ((set) >> 1 & 1) + ((set) >> 2 & 1) + ((set) >> 3 & 1))
#define TOUCHES(id, p) ((writers[id] >> (p)) & 1)
#define HOLDING(id, p) (TOUCHES(id, p) -> (id) : (TOUCHES(base[id], p) -> base[id] : 0))
#define DELTAS(id, p) ((TOUCHES(id, p) << (id)) | (TOUCHES(base[id], p) << base[id]))
#define WRITE_QUORUM (R > W -> R : W)

/* Records */
byte step[3], base[3], writers[3];
/* Peers */
byte committed[N], promised[N], accepted[N], acceptedBallot[N], staged[N], symbol[N];
/* What only an observer knows */
byte chosen[3];
bool acknowledged[3], refused[3];

inline learn(record) {
  if
  :: step[record] > step[committed[p]] -> committed[p] = record; accepted[p] = 0; acceptedBallot[p] = 0
  :: else
  fi;
  if
  :: staged[p] & BIT(HOLDING(record, p)) ->
     symbol[p] = symbol[p] ^ BIT(HOLDING(record, p));
#ifndef APPLY_AGAIN
     staged[p] = staged[p] & ~BIT(HOLDING(record, p))
#endif
  :: else
  fi;
  /* Drops the deltas that the record rules out. */
  staged[p] = staged[p] & ((step[1] > step[record] || HOLDING(record, p) == 1 -> 2 : 0) |
                           (step[2] > step[record] || HOLDING(record, p) == 2 -> 4 : 0))
}

inline pickPeer() {
  if
  :: !(asked & 1) -> p = 0
  :: N > 1 && !(asked & 2) -> p = 1
  :: N > 2 && !(asked & 4) -> p = 2
  :: N > 3 && !(asked & 8) -> p = 3
  fi;
  asked = asked | BIT(p)
}

/* Counts a yes, unless the answer is lost. */
inline hear(yes) {
  if
  :: yes -> agreed++
  :: true
  fi
}

inline endPhase() { asked = 0; heard = 0; agreed = 0 }

active [2] proctype coordinator() {
  byte id = _pid + 1, ballot = _pid, newest, value, valueBallot, asked, heard, agreed, votes, p;
  bool sent;

prepare:
  atomic { ballot < 2 * BALLOTS -> ballot = ballot + 2; value = 0; valueBallot = 0; votes = 0; endPhase() };
  do
  :: atomic {
       pickPeer();
       promised[p] = (ballot > promised[p] -> ballot : promised[p]);
       if
       :: heard++;
          if
          :: step[committed[p]] > step[newest] -> newest = committed[p]; value = 0; valueBallot = 0
          :: else
          fi;
          agreed = agreed + (promised[p] == ballot);
#ifndef IGNORE_ACCEPTED
          if
          :: promised[p] == ballot && committed[p] == newest && acceptedBallot[p] > valueBallot ->
             value = accepted[p]; valueBallot = acceptedBallot[p]
          :: else
          fi
#endif
       :: true
       fi;
       p = 0
     }
  :: atomic { heard >= WRITE_QUORUM && agreed < R -> goto prepare }
  :: atomic { heard >= WRITE_QUORUM && agreed >= R -> valueBallot = 0; endPhase(); break }
  od;

  if
  :: atomic { step[id] > 0 && step[newest] >= step[id] -> value = newest; goto decided }
  :: atomic { (step[id] == 0 || step[newest] < step[id]) && value != 0 -> goto accept }
  :: atomic { step[id] > step[newest] && value == 0 -> value = id; goto accept }
  :: atomic {
       step[id] == 0 && value == 0 ->
       value = id; base[id] = newest; step[id] = step[newest] + 1;
       /* Any W peers, or none for an empty step. */
       do
       :: COUNT(asked) < W -> pickPeer()
       :: COUNT(asked) == W || asked == 0 -> break
       od;
       writers[id] = asked; asked = ~asked & 15; p = 0
     }
  fi;

  do
  :: atomic {
       pickPeer();
#ifndef STAGE_WITHOUT_BASE
       learn(newest);
#endif
       if
       :: step[committed[p]] < step[id] ->
#ifdef ONE_DELTA_PER_OBJECT
          staged[p] = 0;
#endif
          staged[p] = staged[p] | BIT(id); hear(true)
       :: else
       fi;
       p = 0
     }
#ifdef SOME_ACKNOWLEDGE
  :: atomic { agreed + 1 >= COUNT(writers[id]) -> endPhase(); break }
#else
  :: atomic { agreed == COUNT(writers[id]) -> endPhase(); break }
#endif
  :: atomic { refused[id] = true; goto abandon }
  od;

accept:
  do
  :: atomic {
       pickPeer();
       sent = sent || value == id;
       if
       :: step[committed[p]] < step[value] && ballot >= promised[p] ->
          learn(base[value]);
          promised[p] = ballot; accepted[p] = value; acceptedBallot[p] = ballot;
          votes++;
          if
          :: votes == W ->
             assert(chosen[step[value]] == 0 || chosen[step[value]] == value);
             chosen[step[value]] = value
          :: else
          fi;
          hear(true)
       :: else
       fi;
       p = 0
     }
#ifdef GIVE_UP_AFTER_ACCEPT
  :: atomic { sent -> refused[id] = true; goto done }
#endif
  :: atomic { asked != 0 && agreed < W -> goto prepare }
  :: atomic { agreed >= W -> newest = value; votes = 0; endPhase(); break }
  od;

decided:
  /* A peer's history tells how the write's own step was decided. */
  if
  :: atomic { step[id] > 0 && step[newest] >= step[id] && newest != id && base[newest] != id -> refused[id] = true; goto abandon }
  :: else
  fi;
  do
  :: atomic { pickPeer(); learn(value); hear(true); p = 0 }
  :: atomic { step[id] == 0 -> goto prepare }
#ifdef ACKNOWLEDGE_EARLY
  :: atomic { step[id] > 0 && agreed + 1 >= W -> acknowledged[id] = true; goto done }
#else
  :: atomic { step[id] > 0 && agreed >= W -> acknowledged[id] = true; goto done }
#endif
  od;

abandon:
  atomic { endPhase() };
  do
  :: atomic { pickPeer(); staged[p] = staged[p] & ~BIT(id); p = 0 }
  od;
done:
  skip
}

#define NEWEST (chosen[2] != 0 -> chosen[2] : chosen[1])
#ifdef DROP_BY_TIMER
#define KEPT(p) 0
#else
#define KEPT(p) staged[p]
#endif
/* Told of the newest decision, the peer has exactly the symbol that it names. */
#define SERVES(p) ((p) >= N || (symbol[(p) % N] ^ (KEPT((p) % N) & BIT(HOLDING(NEWEST, (p) % N)))) == DELTAS(NEWEST, (p) % N))
#define KNOWS(id, p) ((p) < N && step[committed[(p) % N]] >= step[id])
/* An acknowledged write is decided, and any R peers include one that knows. A refused one is never decided. */
#define TRUTHFUL(id) ((!acknowledged[id] || (chosen[step[id]] == id && KNOWS(id, 0) + KNOWS(id, 1) + KNOWS(id, 2) + KNOWS(id, 3) > N - R)) && (!refused[id] || chosen[step[id]] != id))
#define HOLDS (SERVES(0) && SERVES(1) && SERVES(2) && SERVES(3) && TRUTHFUL(1) && TRUTHFUL(2))

active proctype observer() {
  atomic { !HOLDS -> assert(false) }
}
