// Calls app.ts: npx tsx examples/queue/client.ts [url]
import { setTimeout as sleep } from 'node:timers/promises'

const url = process.argv[2] ?? 'http://127.0.0.1:3000'

async function main (): Promise<void> {
  const event = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify({ eventId: 'evt_1', orderId: '42' }) }
  for (const delivery of [1, 2]) console.log(`webhook delivery ${delivery}: ${(await fetch(`${url}/webhooks/paid`, event)).status}`)

  const accepted = await fetch(`${url}/reports/2026-11`, { method: 'POST' })
  const location = accepted.headers.get('location')
  console.log(`report: ${accepted.status}, at ${location}`)
  for (let polls = 0; polls < 100; polls++) {
    const { state, result } = await (await fetch(url + location)).json() as { state: string, result?: object }
    console.log('report:', state, JSON.stringify(result) ?? '')
    if (state === 'completed' || state === 'failed') return
    await sleep(200)
  }
}

main()
