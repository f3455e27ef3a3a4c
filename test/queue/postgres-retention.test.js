'use strict'

// How many finished jobs a worker keeps on PostgreSQL, where it trims them itself.

const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { migratedDatabases, needsPostgres, query } = require('../helpers/postgres')
const { askUntil, jobIn, journal, shop, startWorker } = require('../helpers/queue')

const DAY = 86_400_000

const isFull = process.env.FULL_TESTS === '1'
const DELAYED_JOBS = isFull ? 4_000 : 400
const KEPT_JOBS = isFull ? 120_000 : 3_000

const newDatabase = migratedDatabases(tap)

/** Counts the jobs that are in any of these states of BullMQ's. */
async function countJobs (url, ...states) {
  const [{ count }] = await query(url, 'select count(*)::int from bullmq.job where state = any ($1)', [states])
  return count
}

/** Adds jobs that have finished a millisecond apart, from `finishedAt` on. */
function addFinishedJobs (url, state, count, finishedAt = Date.now() - 1_000_000) {
  const statement = `
    insert into bullmq.job (queue, id, seq, name, state, data, opts, added_at_ms, finished_at_ms)
    select 'fastify-defer', gen_random_uuid(), nextval('bullmq.job_seq'), 'work', $1, '{"v":1}', '{}',
      $3::bigint + n, $3::bigint + n
    from generate_series(1, $2) n`
  return query(url, statement, [state, count, finishedAt])
}

tap.test('two workers run many delayed jobs once each, and keep about 1,000 of them', needsPostgres, async (t) => {
  const url = await newDatabase()
  await addFinishedJobs(url, 'completed', 1_000)
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  const ran = journal()
  const options = { jobs: { work: ran.add }, connection: url, concurrency: 10 }
  const workers = await Promise.all([startWorker(t, options), startWorker(t, options)])

  function dispatchDelayed (number) {
    // A prime scatters the delays, so that jobs keep coming due while others are trimmed.
    const delay = number * 7919 % (DELAYED_JOBS / 4)
    return app.dispatch('work', number, { attempts: 1, delay })
  }
  await Promise.all([...Array(DELAYED_JOBS).keys()].map(dispatchDelayed))
  await ran.until(DELAYED_JOBS)
  await askUntil(async () => await countJobs(url, 'active') === 0)
  await askUntil(async () => await countJobs(url, 'completed') <= 1_250)

  t.equal(ran.entries.length, DELAYED_JOBS)
  t.equal(new Set(ran.entries).size, DELAYED_JOBS)
  t.equal(await countJobs(url, 'failed'), 0)
  t.strictSame(workers.flatMap(({ reports }) => reports.entries), [])
  t.ok(await countJobs(url, 'completed') >= 1_000)
})

tap.test('a worker keeps thousands of jobs, and trims by count and by age', needsPostgres, async (t) => {
  const url = await newDatabase()
  await addFinishedJobs(url, 'completed', KEPT_JOBS + 2_500)
  await addFinishedJobs(url, 'failed', 5)
  await addFinishedJobs(url, 'failed', 7, Date.now() - 31 * DAY)

  const workerOptions = { removeOnComplete: { count: KEPT_JOBS } }
  const { worker } = await startWorker(t, { jobs: { work () {} }, connection: url, workerOptions })
  await t.resolves(askUntil(async () => await countJobs(url, 'completed') === KEPT_JOBS))
  await t.resolves(askUntil(async () => await countJobs(url, 'failed') === 5))

  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  const jobs = await Promise.all(Array.from({ length: 200 }, () => app.dispatch('work')))
  for (const { id } of jobs.slice(-10)) await jobIn(app, id, 'completed')
  t.ok(worker.isHealthy)
})

tap.test('removeOnComplete may be true, false, a number or an age', needsPostgres, async (t) => {
  const cases = [
    { removeOnComplete: true, kept: 0 },
    { removeOnComplete: 2, kept: 2 },
    { removeOnComplete: false, kept: 4 },
    { removeOnComplete: { age: 600 }, kept: 4 }
  ]
  // Jobs that end in the same millisecond are kept together, so each takes a little time.
  const jobs = { work: () => sleep(3) }

  for (const { removeOnComplete, kept } of cases) {
    const url = await newDatabase()
    const app = await shop(t, url, { enqueueTimeout: 20_000 })
    const { worker } = await startWorker(t, { jobs, connection: url, workerOptions: { removeOnComplete } })

    for (let job = 0; job < 4; job++) await app.dispatch('work')
    await askUntil(async () => await countJobs(url, 'waiting', 'active') === 0)
    await t.resolves(askUntil(async () => await countJobs(url, 'completed') === kept))
    await Promise.all([app.close(), worker.close()])
  }
})
