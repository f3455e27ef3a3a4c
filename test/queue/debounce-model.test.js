'use strict'

// Random dispatches, cancels, retries and ends of runs, held against one model on every store.

const tap = require('tap')
const { limits } = require('../../dist/lib/queue/bullmq/limits')
const { askUntil } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const SEEDS = process.env.FULL_TESTS === '1' ? 40 : 3
const STEPS = 40
const KEYS = ['a', 'b']

/** No delay or backoff of this length ends during the test. */
const HOUR = 3_600_000

// A job that waits for its turn has to be woken by the end of the run before it.
limits.turnCheckInterval = HOUR

function seededRandom (seed) {
  let state = seed * 7_919
  return function pick (choices) {
    state = (state * 48_271) % 2_147_483_647
    return choices[Math.floor(state / 2_147_483_647 * choices.length)]
  }
}

/** What should become of each job. A job that was replaced or cancelled is `gone`. */
class Model {
  jobs = []
  /** The ids of each key's jobs, in the order in which their attempts begin. */
  runs = Object.fromEntries(KEYS.map((key) => [key, []]))

  inState (state, key) {
    return this.jobs.filter((job) => job.state === state && (key === undefined || job.key === key))
  }

  dispatch ({ id, key, ms, attempts, backoff }) {
    for (const job of this.inState('waiting', key)) job.state = 'gone'
    this.jobs.push({ id, key, attempts, backoff, place: this.jobs.length, state: 'waiting', isDue: ms < HOUR, made: 0 })
  }

  cancel (job) {
    job.state = 'gone'
  }

  retry (job) {
    Object.assign(job, { state: 'waiting', isDue: true, made: 0 })
  }

  succeed (job) {
    job.state = 'completed'
  }

  fail (job) {
    job.state = ++job.made === job.attempts ? 'failed' : 'waiting'
    job.isDue = job.backoff < HOUR
  }

  /** Gives each due job its turn. */
  settle () {
    for (const job of this.inState('waiting').filter(({ isDue }) => isDue)) {
      const later = this.jobs.filter(({ key, place }) => key === job.key && place > job.place)
      if (later.some(({ state, hasBegun }) => hasBegun || state === 'waiting')) job.state = 'gone'
      else if (this.inState('running', job.key).length === 0) this.#begin(job)
    }
  }

  #begin (job) {
    for (const earlier of this.inState('waiting', job.key)) earlier.state = 'gone'
    Object.assign(job, { state: 'running', hasBegun: true })
    this.runs[job.key].push(job.id)
  }
}

/** An app whose jobs run until the test ends them. */
async function startWorld (t, start) {
  const runs = Object.fromEntries(KEYS.map((key) => [key, []]))
  const running = new Map()
  let isOver = false

  function work (key, { id }) {
    if (isOver) return
    runs[key].push(id)
    return new Promise((resolve, reject) => running.set(id, { resolve, reject }))
  }

  function endAllRuns () {
    isOver = true
    for (const { resolve } of running.values()) resolve()
  }

  const { app } = await start(t, { work }, { concurrency: KEYS.length + 2 })
  return { app, runs, running, endAllRuns }
}

/** Takes one random step, in the model and in the app alike. */
async function step (pick, model, { app, running }) {
  const choices = [
    ...Array(4).fill(['dispatch']),
    ...model.inState('waiting').map((job) => ['cancel', job]),
    ...model.inState('failed').slice(-2).map((job) => ['retry', job]),
    ...model.inState('running').flatMap((job) => [['succeed', job], ['fail', job], ['fail', job]])
  ]
  const [action, job = newJob(pick, model)] = pick(choices)
  const { id, key, ms, attempts, backoff } = job

  if (action === 'dispatch') await app.dispatch('work', key, { id, attempts, backoff, debounce: { key, ms } })
  // A cancel is refused in the moment in which a worker looks whether the job may begin.
  if (action === 'cancel') await askUntil(() => app.deferQueue.cancel(id))
  if (action === 'retry') await app.deferQueue.retry(id)
  if (action === 'succeed') running.get(id).resolve()
  if (action === 'fail') running.get(id).reject(new Error('failed'))

  model[action](job)
  model.settle()
  return `${action} ${id}`
}

function newJob (pick, model) {
  const key = pick(KEYS)
  const id = `${key}${model.jobs.length}`
  return { id, key, ms: pick([1, 1, 1, HOUR]), attempts: pick([1, 1, 2]), backoff: pick([0, HOUR]) }
}

/** Resolves to both views as soon as they agree, or to how they differ after the time limit. */
async function compare (model, { app, runs }) {
  const kept = model.jobs.filter(({ state }) => state !== 'gone')
  const linesOf = (jobs) => jobs.map(({ id, state }) => `${id} ${state}`).sort()
  const wanted = { jobs: linesOf(kept), runs: model.runs }
  let found
  const agrees = await askUntil(async () => {
    found = { jobs: linesOf(await app.deferQueue.list()), runs }
    return JSON.stringify(found) === JSON.stringify(wanted)
  }).catch(() => false)
  return { agrees, found, wanted }
}

for (const [store, options, start] of everyStore(tap)) {
  for (let seed = 1; seed <= SEEDS; seed++) {
    tap.test(`${store}: debounced jobs run and end as the model says, with seed ${seed}`, options, async (t) => {
      const pick = seededRandom(seed)
      const model = new Model()
      const world = await startWorld(t, start)
      const steps = []
      let comparison
      do {
        steps.push(await step(pick, model, world))
        comparison = await compare(model, world)
      } while (comparison.agrees && steps.length < STEPS)
      world.endAllRuns()
      t.strictSame(comparison.found, comparison.wanted, 'the jobs and their runs', { steps })
    })
  }
}
