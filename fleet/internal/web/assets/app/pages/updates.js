// The buttons that make campaigns.
import {all, post} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {moment, select} from '../lib/fields.js';
import {count, named, number} from '../lib/format.js';
import {button} from '../lib/parts.js';
import {go} from '../lib/router.js';

export const reachWords = r => [
  h('strong', null, `${count(r.units, 'unit')} will get version ${r.version}.`),
  r.online < r.units && `${number(r.online)} online now; the others are served when they appear. `,
  r.firstStage < r.units && `The first stage has ${count(r.firstStage, 'unit')}. `,
  r.supersedes && `This cancels campaign ${r.supersedes.join(', ')}.`,
];

async function versionField(service, value) {
  const list = await all(`/services/${service.id}/versions`);
  const words = (v, i) => `${v.label}${i ? '' : ' (latest)'}${v.artifacts.length ? '' : ', with no file'}`;
  return select('versionId', 'Version', list.map((v, i) => [v.id, words(v, i)]), {value});
}

async function templateField(service, none) {
  const list = (await all('/templates')).filter(t => t.providerId === service.providerId && !t.disabled);
  const words = t => `${t.title}: ${t.stages.map(stage => `${stage.percent}%`).join(', ')}`;
  return select('templateId', 'Template', list.map(t => [t.id, words(t)]), {none, value: none ? '' : list.find(t => t.default)?.id});
}

const startField = () => moment('startAt', 'Start date', 'If it is empty, the update starts now.');
const oneStage = 'None: all in one stage';

async function launch(service, kind, {fields, ...words}) {
  const campaign = values => ({serviceId: service.id, kind, ...values});
  ask({
    ...words,
    fields: await Promise.all(fields),
    reach: values => post('/campaigns/preview', campaign(values)).then(reachWords),
    run: async values => go(`/app/campaigns/${(await post('/campaigns', campaign(values))).id}`),
  });
}

const critical = service => launch(service, 'critical', {
  title: 'Critical Update', submit: 'Update all now', danger: true, fields: [versionField(service)],
  about: 'Every claim gets it at once, ahead of other work. There is no canary, and failures do not stop it.',
});

export const rollback = (service, version) => launch(service, 'critical', {
  title: `Roll ${service.name} back`, submit: 'Roll back now', danger: true, fields: [versionField(service, version.id)],
  about: 'A rollback is a critical update to an earlier version: every claim gets it at once.',
});

const regular = service => launch(service, 'regular', {
  title: 'Regular Update', submit: 'Start update',
  about: 'It goes out in stages, to online units first. If too many fail, it stops by itself.',
  fields: [
    versionField(service), templateField(service),
    all('/business-users').then(list => list.length > 0 && select('businessUserId', 'Business user', named(list), {none: 'All'})),
    startField(),
  ],
});

export async function tagged(service, tag) {
  const tags = await all('/tags', {serviceId: service.id});
  if (!tags.length) {
    await go(`/app/services/${service.id}/tagged`);
    throw new Error('No claim has a tag yet. Tag some here first.');
  }
  await launch(service, 'semi-manual', {
    title: 'Update Tagged Claims', submit: 'Update', about: 'Only the claims with this tag get it.',
    fields: [
      select('tag', 'Tag', tags.map(t => [t.tag, `${t.tag} (${count(t.claims, 'claim')})`]), {value: tag}),
      versionField(service), templateField(service, oneStage), startField(),
    ],
  });
}

// A custom group is the members of a manual campaign. One that is used again, or for another version, is copied.
export async function custom(service) {
  const groups = await all('/campaigns', {serviceId: service.id, kind: 'manual'});
  const words = k => [k.id, `Group ${k.id}, ${k.state === 'new' ? 'prepared' : 'used'} for ${k.version}`];
  ask({
    title: 'Update Custom Claims', submit: 'Pick claims',
    about: 'Nothing is sent yet. Next you pick or review the claims, and then press Update.',
    fields: await Promise.all([
      select('group', 'Custom group', groups.map(words), {none: 'A new, empty group'}), versionField(service),
      templateField(service, oneStage),
    ]),
    async run({group, ...values}) {
      const fits = g => g.state === 'new' && g.versionId === values.versionId && g.templateId === values.templateId;
      let k = groups.find(g => g.id === group && fits(g));
      if (!k) {
        k = await post('/campaigns', {serviceId: service.id, kind: 'manual', ...values});
        if (group) await post(`/campaigns/${k.id}/members/add`, {filter: {memberOf: group}});
      }
      await go(`/app/services/${service.id}/custom/${k.id}`);
    },
  });
}

export const updateButtons = service => [
  ['Regular Update', regular, 'primary'], ['Update Tagged Claims', tagged], ['Update Custom Claims', custom],
  ['Critical Update', critical, 'danger'],
].map(([label, run, style]) => Object.assign(button(label, () => run(service), style), {disabled: !service.latest}));
