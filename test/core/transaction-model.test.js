'use strict'

// Random trees of transactions and callbacks, held against a model of which callbacks count.

const { isDeepStrictEqual } = require('node:util')
const { test } = require('tap')
const fc = require('fast-check')
const { deferTransaction } = require('fastify-defer')
const { buildApp, call, turns } = require('../helpers/app')

const PLANS = process.env.FULL_TESTS === '1' ? 1000 : 250

const { block } = fc.letrec((tie) => ({
  block: fc.array(
    fc.oneof({ maxDepth: 4, depthIdentifier: 'block' }, tie('callback'), tie('transaction'), tie('transaction')),
    { maxLength: 3 }
  ),
  callback: fc.record({ name: fc.constantFrom(null, null, 'a', 'b'), always: fc.constantFrom(false, false, true) }),
  transaction: fc.record({
    ending: fc.constantFrom('commits', 'commits', 'throws', 'is turned down'),
    awaited: fc.boolean(),
    turns: fc.nat(3),
    body: tie('block')
  })
}))

/** One request, whose branches run side by side. */
const requestPlan = fc.record({
  branches: fc.array(block, { minLength: 1, maxLength: 3 }),
  status: fc.constantFrom(200, 200, 500)
})

/** The model: the ids of the callbacks that have to run, in order. */
function expectedIds (callbacks, status) {
  const counted = callbacks.filter(({ committed, always }) => committed || always)
  const isReplaced = ({ id, name }) => name !== null && counted.some((other) => other.id > id && other.name === name)
  return counted
    .filter((callback) => !isReplaced(callback))
    .filter(({ always }) => always || status === 200)
    .map(({ id }) => id)
}

/**
 * Performs a block's steps, and notes in `record` what was deferred and what ran.
 * A transaction that is not awaited defers all its work at once, and may end after the response.
 */
async function perform (request, record, steps, { committed, mayWait }) {
  for (const step of steps) {
    const isCallback = step.body === undefined
    if (isCallback) {
      const id = record.callbacks.length
      record.callbacks.push({ ...step, id, committed })
      request.defer(() => record.ran.push(id), step.name, step.always)
      continue
    }

    const inside = { committed: committed && step.ending === 'commits', mayWait: mayWait && step.awaited }
    const ended = deferTransaction(async () => {
      await perform(request, record, step.body, inside)
      await turns(step.turns)
      if (step.ending === 'throws') throw new Error('rolled back')
      return step.ending
    }, { succeeded: (ending) => ending === 'commits' }).catch(() => {})
    record.transactions.push(ended)
    if (inside.mayWait) await ended
  }
}

test('nested and concurrent transactions do what a simple model says', async (t) => {
  const app = await buildApp(t)
  let record
  app.get('/', async (request, reply) => {
    const { branches, status } = record.plan
    await Promise.all(branches.map((steps) => perform(request, record, steps, { committed: true, mayWait: true })))
    return reply.code(status).send()
  })

  let total = 0
  async function agreesWithModel (plan) {
    record = { plan, callbacks: [], ran: [], transactions: [] }
    await call(app)
    const ranBeforeDrainEnded = [...record.ran]
    await Promise.all(record.transactions)
    total += record.ran.length
    return isDeepStrictEqual(ranBeforeDrainEnded, expectedIds(record.callbacks, plan.status))
  }

  await fc.assert(fc.asyncProperty(requestPlan, agreesWithModel), { seed: 2026, numRuns: PLANS })
  t.ok(total > PLANS, `${total} callbacks ran as the model said`)
})
